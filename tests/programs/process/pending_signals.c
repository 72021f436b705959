/* Signals wait for the process or for one thread, in order, with their values. */
#include <signal.h>

#include "check.h"

int main(void)
{
    sigset_t all;
    siginfo_t info;
    struct timespec now = {0, 0};
    sigfillset(&all);
    CHECK(!sigprocmask(SIG_BLOCK, &all, NULL) && !raise(SIGUSR2) && !kill(getpid(), SIGCHLD));
    for (int i = 0; i < 40; i++)
        CHECK(!sigqueue(getpid(), SIGRTMIN, (union sigval){.sival_int = i}));
    checkpoint();
    CHECK(sigtimedwait(&all, &info, &now) == SIGUSR2);
    CHECK(sigtimedwait(&all, &info, &now) == SIGCHLD && info.si_code == SI_USER && info.si_pid == getpid());
    for (int i = 0; i < 40; i++)
        CHECK(sigtimedwait(&all, &info, &now) == SIGRTMIN && info.si_int == i && info.si_code == SI_QUEUE);
    CHECK(sigtimedwait(&all, &info, &now) == -1);
    return passed();
}
