/* Sleeps for an hour, until SIGALRM; then prints what was left and how far each clock has come. */
#include <signal.h>

#include "probe.h"

static void wake(int number)
{
}

int main(void)
{
    struct timespec left = {3600, 0};
    double began[] = {seconds(CLOCK_MONOTONIC), seconds(CLOCK_BOOTTIME), seconds(CLOCK_REALTIME)};
    signal(SIGALRM, wake);
    announce_ready();
    CHECK(nanosleep(&left, &left) == -1 && errno == EINTR);
    printf("slept %f monotonic %f boot %f wall %f\n", 3600 - left.tv_sec - left.tv_nsec / 1e9,
           seconds(CLOCK_MONOTONIC) - began[0], seconds(CLOCK_BOOTTIME) - began[1],
           seconds(CLOCK_REALTIME) - began[2]);
    return 0;
}
