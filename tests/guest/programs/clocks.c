/* The C library keeps pointers into the vDSO. They must still work under a kernel with another one. */
#include "check.h"

#include <pthread.h>
#include <sched.h>
#include <sys/syscall.h>
#include <sys/time.h>

static volatile unsigned long readings;

static long long nanoseconds(struct timespec time)
{
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static long long ask_kernel(clockid_t clock)
{
    struct timespec now;
    CHECK(syscall(SYS_clock_gettime, clock, &now) == 0);
    return nanoseconds(now);
}

static void check_calls(void)
{
    const clockid_t clocks[] = {CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_BOOTTIME, CLOCK_MONOTONIC_RAW,
                                CLOCK_REALTIME_COARSE, CLOCK_MONOTONIC_COARSE, CLOCK_THREAD_CPUTIME_ID};
    for (unsigned i = 0; i < sizeof clocks / sizeof *clocks; i++) {
        struct timespec now, resolution;
        long long before = ask_kernel(clocks[i]);
        CHECK(clock_gettime(clocks[i], &now) == 0);
        CHECK(before <= nanoseconds(now) && nanoseconds(now) <= ask_kernel(clocks[i]));
        CHECK(clock_getres(clocks[i], &resolution) == 0 && nanoseconds(resolution) > 0);
    }
    struct timeval day;
    time_t before = ask_kernel(CLOCK_REALTIME_COARSE) / 1000000000, now = time(NULL);
    CHECK(gettimeofday(&day, NULL) == 0);
    CHECK(before <= now && now <= day.tv_sec && day.tv_sec <= ask_kernel(CLOCK_REALTIME) / 1000000000);
    unsigned cpu = -1;
    CHECK(getcpu(&cpu, NULL) == 0 && cpu == 0);
}

/* The save will most likely find this thread inside the vDSO. */
static void *keep_reading(void *unused)
{
    CHECK(sched_setscheduler(0, SCHED_IDLE, &(struct sched_param){0}) == 0);
    for (long long last = 0;;) {
        struct timespec now;
        CHECK(clock_gettime(CLOCK_MONOTONIC, &now) == 0 && nanoseconds(now) >= last);
        last = nanoseconds(now);
        readings++;
    }
    return unused;
}

static void wait_for_readings(void)
{
    for (unsigned long first = readings; readings < first + 2;)
        usleep(1000);
}

int main(void)
{
    pthread_t reader;
    CHECK(pthread_create(&reader, NULL, keep_reading, NULL) == 0);
    wait_for_readings();
    check_calls();
    long long monotonic = ask_kernel(CLOCK_MONOTONIC), boottime = ask_kernel(CLOCK_BOOTTIME);

    checkpoint();

    wait_for_readings();
    check_calls();
    CHECK(ask_kernel(CLOCK_MONOTONIC) >= monotonic && ask_kernel(CLOCK_BOOTTIME) >= boottime);
    return passed();
}
