/* What the calls of the 32-bit ABI do to regions is kept, as well as their policy for later ones. */
#include "foreign_calls.h"
#include "probe.h"

enum { OLD_MMAP = 90, MLOCK = 150, MLOCKALL = 152, MADVISE = 219, IO_URING_SETUP = 425 };

/* Returns once the supervisor has had time to build the region table, from which a save takes the flags. */
static void await_tracking(void *page)
{
    for (double until = seconds(CLOCK_MONOTONIC) + 2; !has_flag(page, " uw") && seconds(CLOCK_MONOTONIC) < until;)
        usleep(10000);
}

int main(void)
{
    char *low = map_private(8 * PAGE, PROT_READ | PROT_WRITE, MAP_32BIT | MAP_POPULATE);
    pid_t child = fork();
    await_tracking(low);
    if (!child) {
        CHECK(!call_32_bit(MLOCKALL, MCL_FUTURE, 0, 0, 0));
        char *later = map_private(PAGE, PROT_READ, 0);
        CHECK(!close(open("locked", O_CREAT | O_WRONLY, 0600)));
        wait_for_go();
        return !has_flag(later, " lo");
    }
    unsigned how = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE;
    unsigned *arguments = memcpy(low, (unsigned[]){(long)low + 6 * PAGE, PAGE, PROT_READ, how, -1, 0}, 24);
    CHECK(!call_32_bit(MADVISE, (long)low + 2 * PAGE, PAGE, MADV_WIPEONFORK, 0));
    CHECK(!call_32_bit(MLOCK, (long)low + 4 * PAGE, PAGE, 0, 0));
    CHECK(call_32_bit(OLD_MMAP, (long)arguments, 0, 0, 0) == (long)low + 6 * PAGE);
    CHECK(call_32_bit(IO_URING_SETUP, 1, (long)low + PAGE, 0, 0) < 0 && errno == ENOSYS);
    WAIT_UNTIL(!access("locked", F_OK));
    checkpoint();
    CHECK(has_flag(low + 2 * PAGE, " wf") && has_flag(low + 4 * PAGE, " lo") && has_flag(low + 6 * PAGE, " nr"));
    CHECK(succeeded(child));
    return passed();
}
