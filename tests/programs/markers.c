/*
 * markers all|anonymous: once its pages are protected, puts markers in their place: guard pages, and in a
 * private file mapping a dropped and a truncated page. Linux 6.13 has guards only in anonymous memory.
 */
#include "probe.h"

#define MADV_GUARD_INSTALL 102
#define MADV_GUARD_REMOVE 103
#define TARGET ((char *)(6UL << 44))
#define LARGE (1024 * PAGE)
#define READ_WRITE (PROT_READ | PROT_WRITE)

static char *map_file(const char *name, int sharing)
{
    static char contents[3 * PAGE];
    int fd = open(name, O_CREAT | O_RDWR, 0600);
    CHECK(write(fd, memset(contents, 'f', sizeof contents), sizeof contents) == sizeof contents);
    char *start = mmap(NULL, sizeof contents, READ_WRITE, sharing, fd, 0);
    CHECK(start != MAP_FAILED && !close(fd));
    return memset(start, 'm', sizeof contents);
}

static bool is_out_of_reach(char *page)
{
    return getrandom(page, 1, 0) == -1 && errno == EFAULT;
}

int main(int count, char **arguments)
{
    CHECK(count == 2);
    char *dropped = map_file("dropped", MAP_PRIVATE), *cut = map_file("cut", MAP_PRIVATE);
    char *shared = mmap(NULL, 3 * PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    char *locked = map_private(3 * PAGE, READ_WRITE, 0);
    char *guarded[] = {
        TARGET + 500 * PAGE,
        memset(map_private(3 * PAGE, READ_WRITE, MAP_NORESERVE), 'm', 3 * PAGE),
        memset(locked, 'm', 3 * PAGE),
        map_file("private", MAP_PRIVATE),
        map_file("shared", MAP_SHARED),
        memset(shared, 'm', 3 * PAGE),
    };
    int guards = strcmp(arguments[1], "all") ? 3 : 6;
    CHECK(mmap(TARGET, LARGE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == TARGET);
    memset(TARGET, 'm', LARGE);
    CHECK(write(STDOUT_FILENO, "mapped\n", 7) == 7);
    WAIT_UNTIL(!access("begin", F_OK));

    for (int i = 0; i < guards; i++)
        CHECK(!madvise(guarded[i] + PAGE, PAGE, MADV_GUARD_INSTALL));
    CHECK(!mlock2(locked, 3 * PAGE, MLOCK_ONFAULT) || errno == ENOMEM);
    CHECK(!madvise(dropped + PAGE, PAGE, MADV_DONTNEED) && !truncate("cut", PAGE));
    checkpoint();

    for (int i = 0; i < guards; i++)
        CHECK(guarded[i][0] == 'm' && is_out_of_reach(guarded[i] + PAGE) && guarded[i][2 * PAGE] == 'm');
    CHECK(has_flag(locked, " lo"));
    CHECK(!madvise(shared, 3 * PAGE, MADV_GUARD_REMOVE) && shared[PAGE] == 'm');
    int fd = open("dropped", O_WRONLY);
    CHECK(pwrite(fd, "n", 1, 0) == 1 && pwrite(fd, "n", 1, PAGE) == 1);
    CHECK(dropped[0] == 'm' && dropped[PAGE] == 'n');
    CHECK(cut[0] == 'm' && is_out_of_reach(cut + PAGE));
    return passed();
}
