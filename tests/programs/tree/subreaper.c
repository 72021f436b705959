/* A subreaper keeps the orphans that it has, and gets new ones. */
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "probe.h"

int main(void)
{
    volatile pid_t *pids = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(!prctl(PR_SET_CHILD_SUBREAPER, 1));
    pid_t child = SLEEPER(SLEEPER(setsid(); waitpid(SLEEPER(pids[0] = SLEEPER(); _exit(0)), NULL, 0); pids[1] = getpid()));
    WAIT_UNTIL(pids[1]);
    checkpoint();
    CHECK(getsid(pids[0]) == pids[1] && !kill(pids[0], SIGKILL) && waitpid(pids[0], NULL, 0) == pids[0]);
    CHECK(!kill(child, SIGKILL) && waitpid(child, NULL, 0) == child);
    CHECK(!kill(pids[1], SIGKILL) && waitpid(pids[1], NULL, 0) == pids[1]);
    return passed();
}
