/* Sessions and groups, also those whose leader has ended or has left children in its old session. */
#include <signal.h>
#include <sys/wait.h>

#include "probe.h"

#define COUNT 8

int main(void)
{
    volatile pid_t *pids = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    long before[COUNT][3];
#define ME(index) pids[index] = getpid()
    SLEEPER(SLEEPER(ME(0)); setsid(); SLEEPER(ME(1)); SLEEPER(setpgid(0, 0); ME(2)); ME(3));
    /* A daemon: the leader of its session is gone. */
    CHECK(waitpid(SLEEPER(setsid(); SLEEPER(ME(4)); _exit(0)), NULL, 0) > 0);
    /* The rest of a pipeline: the leader of its group is gone. */
    pid_t leader = SLEEPER(), member = SLEEPER(ME(5));
    CHECK(!setpgid(leader, leader) && !setpgid(member, leader) && !kill(leader, SIGKILL));
    CHECK(waitpid(leader, NULL, 0) == leader);
    /* An orphan in the session of a leader that lives. */
    SLEEPER(setsid(); waitpid(SLEEPER(SLEEPER(ME(6)); _exit(0)), NULL, 0); ME(7));
    for (int i = 0; i < COUNT; i++)
        WAIT_UNTIL(pids[i]);
    for (int i = 0; i < COUNT * 3; i++)
        before[i / 3][i % 3] = stat_field(pids[i / 3], 4 + i % 3);
    checkpoint();
    for (int i = 0; i < COUNT * 3; i++)
        CHECK(before[i / 3][i % 3] == stat_field(pids[i / 3], 4 + i % 3));
    for (int i = 0; i < COUNT; i++)
        CHECK(!kill(pids[i], SIGKILL));
    return passed();
}
