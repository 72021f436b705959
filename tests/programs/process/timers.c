/* Interval and POSIX timers keep their IDs, their targets and the time that they had left. */
#include <signal.h>
#include <sys/time.h>

#include "probe.h"

static volatile long ticks, alarms, value;

static void tick(int number, siginfo_t *info, void *context)
{
    number == SIGALRM ? alarms++ : (ticks++, value = info->si_int);
}

int main(void)
{
    struct sigaction action = {.sa_sigaction = tick, .sa_flags = SA_SIGINFO | SA_RESTART};
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGUSR1, .sigev_value = {42}};
    struct itimerspec left;
    struct itimerval profile;
    timer_t gaps[3], often, late;
    event._sigev_un._tid = gettid();
    CHECK(!sigaction(SIGUSR1, &action, NULL) && !sigaction(SIGALRM, &action, NULL));
    for (int i = 0; i < 3; i++)
        CHECK(!timer_create(CLOCK_MONOTONIC, NULL, &gaps[i]) && !timer_delete(gaps[i]));
    CHECK(!timer_create(CLOCK_MONOTONIC, &event, &often) && !timer_create(CLOCK_BOOTTIME, NULL, &late));
    CHECK(!timer_settime(often, 0, &(struct itimerspec){{0, 1000000}, {0, 1000000}}, NULL));
    CHECK(!timer_settime(late, 0, &(struct itimerspec){{7, 0}, {5000, 0}}, NULL));
    CHECK(!setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL));
    CHECK(!setitimer(ITIMER_PROF, &(struct itimerval){{3, 0}, {900, 0}}, NULL));
    checkpoint();
    ticks = alarms = value = 0;
    WAIT_UNTIL(ticks > 2 && alarms > 2);
    CHECK(value == 42 && timer_gettime(gaps[1], &left) == -1);
    CHECK(!timer_gettime(late, &left) && left.it_interval.tv_sec == 7);
    CHECK(left.it_value.tv_sec < 5000 && left.it_value.tv_sec > 4800);
    CHECK(!getitimer(ITIMER_PROF, &profile) && profile.it_interval.tv_sec == 3 && profile.it_value.tv_sec > 800);
    return passed();
}
