/* Sleeps for nine days in calls that have no place for the time left. */
#include <linux/futex.h>
#include <poll.h>
#include <pthread.h>

#include "probe.h"

static void *sleep_in(void *which)
{
    struct timespec days = {777777, 0};
    int word = 0;
    which == (void *)1 ? nanosleep(&days, NULL)
    : which            ? poll(NULL, 0, 777777000)
                       : syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, &days);
    abort();
}

int main(void)
{
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, sleep_in, (void *)1) && !pthread_create(&thread, NULL, sleep_in, (void *)2));
    announce_ready();
    sleep_in(NULL);
}
