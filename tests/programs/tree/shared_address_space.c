// refused: share their memory without being threads
#include <sched.h>
#include <signal.h>

#include "probe.h"

static int sleep_on(void *unused)
{
    return syscall(SYS_pause);
}

int main(void)
{
    pid_t twin = clone(sleep_on, map_private(8 * PAGE, PROT_READ | PROT_WRITE, 0) + 8 * PAGE, CLONE_VM | SIGCHLD, NULL);
    checkpoint();
    CHECK(twin > 0 && !kill(twin, SIGKILL));
    return passed();
}
