/* A parent hears once that a child was continued, and the child gets no second SIGCONT. */
#include <signal.h>
#include <sys/wait.h>

#include "probe.h"

static volatile int continued;

static void count(int number)
{
    continued++;
}

int main(void)
{
    int status;
    pid_t children[2];
    signal(SIGCONT, count);
    for (int i = 0; i < 2; i++) {
        children[i] = SLEEPER(raise(SIGSTOP); while (access("end", F_OK)) usleep(5000); _exit(continued));
        CHECK(waitpid(children[i], &status, WUNTRACED) == children[i] && !kill(children[i], SIGCONT));
    }
    CHECK(waitpid(children[0], &status, WCONTINUED) == children[0]);
    checkpoint();
    CHECK(waitpid(-1, &status, WCONTINUED | WNOHANG) == children[1] && WIFCONTINUED(status));
    CHECK(!waitpid(-1, &status, WCONTINUED | WUNTRACED | WNOHANG) && creat("end", 0600) >= 0);
    for (int i = 0; i < 2; i++)
        CHECK(wait(&status) > 0 && status == 1 << 8);
    return passed();
}
