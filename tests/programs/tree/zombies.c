/* Children that have ended can still be waited for, and no new SIGCHLD comes of them. */
#include <signal.h>
#include <sys/wait.h>

#include "probe.h"

static volatile int signals;

static void count(int number)
{
    signals++;
}

int main(void)
{
    int status;
    pid_t exited = SLEEPER(_exit(17)), killed = SLEEPER(raise(SIGKILL)), ended = SLEEPER(raise(SIGUSR1));
    siginfo_t info;
    for (pid_t *each = (pid_t[]){exited, killed, ended, 0}; *each; each++)
        CHECK(!waitid(P_PID, *each, &info, WEXITED | WNOWAIT));
    signal(SIGCHLD, count);
    checkpoint();
    CHECK(!signals);
    CHECK(waitpid(exited, &status, WNOHANG) == exited && WIFEXITED(status) && WEXITSTATUS(status) == 17);
    CHECK(waitpid(killed, &status, WNOHANG) == killed && WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
    CHECK(waitpid(ended, &status, WNOHANG) == ended && WIFSIGNALED(status) && WTERMSIG(status) == SIGUSR1);
    CHECK(wait(NULL) == -1 && errno == ECHILD);
    return passed();
}
