/* Under Yama, a child may read the memory only of a sibling that has allowed it. */
#include <signal.h>
#include <sys/prctl.h>
#include <sys/uio.h>

#include "probe.h"

static int ends[2];
static char mark;

static pid_t allowing(unsigned long ptracer)
{
    pid_t child = SLEEPER(CHECK(!prctl(PR_SET_PTRACER, ptracer) && write(ends[1], ".", 1) == 1));
    CHECK(read(ends[0], &mark, 1) == 1);
    return child;
}

static bool may_read(pid_t pid)
{
    struct iovec byte = {&mark, 1};
    return process_vm_readv(pid, &byte, 1, &byte, 1, 0) == 1;
}

int main(void)
{
    CHECK(!pipe(ends));
    pid_t to_all = allowing(PR_SET_PTRACER_ANY), to_family = allowing(getpid());
    pid_t to_another = allowing(to_all), to_none = allowing(0);
    checkpoint();
    CHECK(IN_CHILD(may_read(to_all) && may_read(to_family) && !may_read(to_another) && !may_read(to_none)));
    CHECK(!kill(to_all, SIGKILL) && !kill(to_family, SIGKILL) && !kill(to_another, SIGKILL) && !kill(to_none, SIGKILL));
    return passed();
}
