/* A call that a save interrupts goes on: none fails with EINTR, and none returns early. */
#include <linux/futex.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/socket.h>

#include "probe.h"

#define COUNT 8
static int ends[2], word;
static sigset_t wanted;
static volatile pid_t tids[COUNT];

static void *block(void *which)
{
    struct timespec hour = {3600, 0};
    struct pollfd readable = {ends[0], POLLIN, 0};
    struct epoll_event event = {.events = EPOLLIN};
    int epoll = epoll_create1(0);
    char byte;
    fd_set set;
    FD_ZERO(&set);
    FD_SET(ends[0], &set);
    CHECK(!epoll_ctl(epoll, EPOLL_CTL_ADD, ends[0], &event));
    tids[(long)which] = gettid();
    switch ((long)which) {
    case 0: CHECK(recv(ends[0], &byte, 1, MSG_PEEK) == 1); break;
    case 1: CHECK(poll(&readable, 1, 3600000) == 1); break;
    case 2: CHECK(ppoll(&readable, 1, &hour, &wanted) == 1); break;
    case 3: CHECK(select(ends[0] + 1, &set, NULL, NULL, &(struct timeval){3600, 0}) == 1); break;
    case 4: CHECK(epoll_wait(epoll, &event, 1, -1) == 1); break;
    case 5: CHECK(epoll_pwait(epoll, &event, 1, 3600000, &wanted) == 1); break;
    case 6: CHECK(syscall(SYS_rt_sigtimedwait, &wanted, NULL, &hour, 8) == SIGUSR1); break;
    case 7: CHECK(!syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, &hour) || errno == EAGAIN); break;
    }
    CHECK(may_go());
    return NULL;
}

int main(void)
{
    pthread_t threads[COUNT];
    sigaddset(&wanted, SIGUSR1);
    CHECK(!sigprocmask(SIG_BLOCK, &wanted, NULL) && !socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    CHECK(!setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){3600, 0}, sizeof(struct timeval)));
    for (long i = 0; i < COUNT; i++) {
        CHECK(!pthread_create(&threads[i], NULL, block, (void *)i));
        WAIT_UNTIL(tids[i] && stat_field(tids[i], 3) == 'S');
    }
    checkpoint();
    word = 1;
    syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1);
    CHECK(write(ends[1], "x", 1) == 1 && !kill(getpid(), SIGUSR1));
    for (int i = 0; i < COUNT; i++)
        CHECK(!pthread_join(threads[i], NULL));
    return passed();
}
