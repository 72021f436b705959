/* Limits that leave no room for what the process already has, let alone for wpp. */
#include <signal.h>
#include <sys/resource.h>

#include "probe.h"

#define TIMERS 4000
static const int kinds[] = {RLIMIT_AS, RLIMIT_DATA, RLIMIT_NOFILE, RLIMIT_SIGPENDING, RLIMIT_NPROC, RLIMIT_FSIZE};

int main(void)
{
    static timer_t timers[TIMERS];
    struct rlimit limit;
    siginfo_t info;
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGRTMIN);
    CHECK(!sigprocmask(SIG_BLOCK, &set, NULL));
    for (int i = 0; i < 200; i++)
        CHECK(!raise(SIGRTMIN));
    for (int i = 0; i < TIMERS; i++)
        CHECK(!timer_create(CLOCK_MONOTONIC, NULL, &timers[i]));
    for (int i = 0; i < 6; i++)
        CHECK(!setrlimit(kinds[i], &(struct rlimit){100, 100}));
    checkpoint();
    for (int i = 0; i < 6; i++)
        CHECK(!getrlimit(kinds[i], &limit) && limit.rlim_cur == 100 && limit.rlim_max == 100);
    for (int i = 0; i < 200; i++)
        CHECK(sigtimedwait(&set, &info, &(struct timespec){0}) == SIGRTMIN && info.si_pid == getpid());
    for (int i = 0; i < TIMERS; i++)
        CHECK(!timer_delete(timers[i]));
    return passed();
}
