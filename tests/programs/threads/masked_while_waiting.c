/* A signal that only the mask of a waiting call keeps away is not let in by a save. */
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/epoll.h>

#include "probe.h"

#define COUNT 3
static int ends[2];
static volatile pid_t tids[COUNT];
static __thread volatile int handled;

static void handle(int number)
{
    CHECK(may_go());
    handled |= 1 << number;
}

static void *block(void *which)
{
    sigset_t mask;
    struct epoll_event event = {.events = EPOLLIN};
    int epoll = epoll_create1(0);
    CHECK(!epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], &event));
    sigemptyset(&mask);
    sigaddset(&mask, SIGUSR1);
    tids[(long)which] = gettid();
    switch ((long)which) {
    case 0: CHECK(sigsuspend(&mask) == -1 && handled >> SIGUSR2 & 1); break;
    case 1: CHECK(ppoll(&(struct pollfd){ends[0], POLLIN}, 1, &(struct timespec){3600}, &mask) == 1); break;
    case 2: CHECK(epoll_pwait(epoll, &event, 1, -1, &mask) == 1); break;
    }
    CHECK(handled >> SIGUSR1 & 1 && !pthread_sigmask(SIG_BLOCK, NULL, &mask) && !sigismember(&mask, SIGUSR1));
    return NULL;
}

int main(void)
{
    pthread_t threads[COUNT];
    CHECK(!pipe(ends) && signal(SIGUSR1, handle) != SIG_ERR && signal(SIGUSR2, handle) != SIG_ERR);
    for (long i = 0; i < COUNT; i++) {
        CHECK(!pthread_create(&threads[i], NULL, block, (void *)i));
        WAIT_UNTIL(tids[i] && stat_field(tids[i], 3) == 'S');
        CHECK(!pthread_kill(threads[i], SIGUSR1));
    }
    checkpoint();
    CHECK(write(ends[1], "x", 1) == 1 && !pthread_kill(threads[0], SIGUSR2));
    for (int i = 0; i < COUNT; i++)
        CHECK(!pthread_join(threads[i], NULL));
    return passed();
}
