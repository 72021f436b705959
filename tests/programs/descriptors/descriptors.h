#pragma once

#include <poll.h>
#include <signal.h>
#include <stdint.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include "probe.h"

static inline void put(int fd, const char *text)
{
    CHECK(write(fd, text, strlen(text)) == (ssize_t)strlen(text));
}

/* Whether one read gives exactly this. */
static inline bool gives(int fd, const char *text)
{
    char data[256];
    return read(fd, data, sizeof data) == (ssize_t)strlen(text) && !memcmp(data, text, strlen(text));
}

/* What poll says now. */
static inline int readiness(int fd)
{
    struct pollfd request = {fd, POLLIN | POLLOUT, 0};
    CHECK(poll(&request, 1, 0) >= 0);
    return request.revents;
}

static inline void await_input(int fd)
{
    CHECK(poll(&(struct pollfd){fd, POLLIN, 0}, 1, -1) == 1);
}

static inline void watch(int epoll, int fd, uint32_t events, uint64_t data)
{
    CHECK(!epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){events, {.u64 = data}}));
}

/* The data of the one event that is ready; 0 if none is. */
static inline uint64_t next_event(int epoll)
{
    struct epoll_event events[2];
    int count = epoll_wait(epoll, events, 2, 0);
    CHECK(count == 0 || count == 1);
    return count ? events[0].data.u64 : 0;
}

static inline sigset_t block(int signal)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signal);
    CHECK(!sigprocmask(SIG_BLOCK, &set, NULL));
    return set;
}

/* Whether the next event of an inotify instance is this one. */
static inline bool reports(int inotify, int number, uint32_t mask)
{
    struct inotify_event event[4];
    int waiting;
    CHECK(!ioctl(inotify, FIONREAD, &waiting));
    /* Room for one event: with a short name, or else with none. */
    ssize_t got = waiting ? read(inotify, event, sizeof *event) : 0;
    if (got < 0)
        got = read(inotify, event, 2 * sizeof *event);
    return got > 0 && event->wd == number && event->mask == mask;
}
