/* Deadlines by each clock, unread ticks, and a timer that goes on ticking. */
#include <sys/timerfd.h>

#include "descriptors.h"

static double now(int clock)
{
    struct timespec time;
    CHECK(!clock_gettime(clock, &time));
    return time.tv_sec + time.tv_nsec / 1e9;
}

static int timer(int clock, int flags, struct itimerspec times)
{
    int fd = timerfd_create(clock, 0);
    CHECK(!timerfd_settime(fd, flags, &times, NULL));
    return fd;
}

static bool is_due_at(int fd, int clock, double deadline)
{
    struct itimerspec times;
    double before = now(clock);
    CHECK(!timerfd_gettime(fd, &times) && times.it_interval.tv_sec == 7);
    double left = times.it_value.tv_sec + times.it_value.tv_nsec / 1e9;
    return deadline - 0.001 < now(clock) + left && before + left < deadline + 1;
}

int main(void)
{
    const int clocks[] = {CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_BOOTTIME};
    int distant[3];
    time_t deadlines[3];
    for (int i = 0; i < 3; i++) {
        deadlines[i] = now(clocks[i]) + 5000;
        distant[i] = timer(clocks[i], TFD_TIMER_ABSTIME, (struct itimerspec){{7, 0}, {deadlines[i], 0}});
    }
    double start = now(CLOCK_MONOTONIC);
    int relative = timer(CLOCK_REALTIME, 0, (struct itimerspec){{7, 0}, {5000, 0}});
    int ticking = timer(CLOCK_MONOTONIC, 0, (struct itimerspec){{0, 1000000}, {0, 1}});
    int fired = timer(CLOCK_MONOTONIC, 0, (struct itimerspec){{0, 0}, {0, 1}});
    int idle = timer(CLOCK_MONOTONIC, 0, (struct itimerspec){{1, 0}, {0, 0}});
    double armed = now(CLOCK_MONOTONIC);
    await_input(fired);
    checkpoint();
    for (int i = 0; i < 3; i++)
        CHECK(is_due_at(distant[i], clocks[i], deadlines[i]));
    CHECK(is_due_at(relative, CLOCK_MONOTONIC, start + 5000));
    uint64_t ticks;
    CHECK(read(fired, &ticks, 8) == 8 && ticks == 1 && !readiness(fired) && !readiness(idle));
    double least = now(CLOCK_MONOTONIC) - armed;
    CHECK(read(ticking, &ticks, 8) == 8);
    CHECK(ticks > least * 900 && ticks < (now(CLOCK_MONOTONIC) - start) * 1000 + 10);
    await_input(ticking);
    return passed();
}
