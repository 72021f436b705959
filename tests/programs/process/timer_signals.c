/* A timer's queued signal stays the timer's own: there is one only, in its place, and deleting withdraws it. */
#include <signal.h>

#include "probe.h"

static const struct itimerspec often = {{0, 1000000}, {0, 1}}, once = {{0, 0}, {0, 1}};

static void queue_value(int value)
{
    CHECK(!sigqueue(getpid(), SIGRTMIN, (union sigval){value}));
}

static timer_t expired(clockid_t clock, int signal, int notify, const struct itimerspec *setting)
{
    struct sigevent event = {.sigev_notify = notify, .sigev_signo = signal, .sigev_value = {2}};
    sigset_t pending;
    timer_t timer;
    event._sigev_un._tid = gettid();
    CHECK(!timer_create(clock, &event, &timer) && !timer_settime(timer, TIMER_ABSTIME, setting, NULL));
    usleep(2000);
    WAIT_UNTIL(!sigpending(&pending) && sigismember(&pending, signal));
    return timer;
}

/* Returns the signal's value, or 0 if none waits. */
static int take(int signal)
{
    sigset_t set;
    siginfo_t info;
    CHECK(!sigemptyset(&set) && !sigaddset(&set, signal));
    return sigtimedwait(&set, &info, &(struct timespec){0}) > 0 ? info.si_int : 0;
}

int main(void)
{
    sigset_t all;
    struct itimerspec left;
    CHECK(!sigfillset(&all) && !sigprocmask(SIG_BLOCK, &all, NULL));
    /* From Linux 6.13, a deleted timer's signal is not delivered. */
    CHECK(!timer_delete(expired(CLOCK_MONOTONIC, SIGRTMIN, SIGEV_SIGNAL, &once)));
    int of_deleted = take(SIGRTMIN);

    queue_value(1);
    timer_t periodic = expired(CLOCK_MONOTONIC, SIGRTMIN, SIGEV_SIGNAL, &often);
    queue_value(3);
    timer_t to_thread = expired(CLOCK_REALTIME, SIGRTMIN + 1, SIGEV_THREAD_ID, &often);
    timer_t of_cpu = expired(CLOCK_THREAD_CPUTIME_ID, SIGRTMIN + 2, SIGEV_SIGNAL, &once);
    timer_t set_again = expired(CLOCK_BOOTTIME, SIGRTMIN + 3, SIGEV_SIGNAL, &once);
    CHECK(!timer_settime(set_again, 0, &(struct itimerspec){{0, 0}, {5000, 0}}, NULL));
    timer_t deleted = expired(CLOCK_MONOTONIC, SIGRTMIN + 4, SIGEV_SIGNAL, &once);
    CHECK(!timer_delete(deleted));
    checkpoint();

    CHECK(take(SIGRTMIN) == 1 && take(SIGRTMIN) == 2 && take(SIGRTMIN) == 3);
    WAIT_UNTIL(take(SIGRTMIN) == 2);
    CHECK(!timer_gettime(periodic, &left) && left.it_interval.tv_nsec == often.it_interval.tv_nsec);
    CHECK(!timer_delete(to_thread) && take(SIGRTMIN + 1) == of_deleted && !take(SIGRTMIN + 1));
    CHECK(take(SIGRTMIN + 2) == 2 && !timer_gettime(of_cpu, &left) && !left.it_value.tv_nsec);
    CHECK(take(SIGRTMIN + 3) == of_deleted && !timer_gettime(set_again, &left) && left.it_value.tv_sec > 4000);
    CHECK(take(SIGRTMIN + 4) == of_deleted && timer_gettime(deleted, &left));
    return passed();
}
