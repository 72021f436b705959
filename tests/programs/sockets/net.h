/* What the programs about sockets share. */
#pragma once

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "probe.h"

struct address {
    union {
        struct sockaddr any;
        struct sockaddr_in four;
        struct sockaddr_in6 six;
        struct sockaddr_un local;
    };
    socklen_t size;
};

/* With port 0. */
static inline struct address ip(const char *host)
{
    struct address made = {.any.sa_family = strchr(host, ':') ? AF_INET6 : AF_INET};
    bool six = made.any.sa_family == AF_INET6;
    made.size = six ? sizeof made.six : sizeof made.four;
    CHECK(inet_pton(made.any.sa_family, host, six ? (void *)&made.six.sin6_addr : &made.four.sin_addr));
    return made;
}

/* One that starts with @ is abstract, and is made unique. */
static inline struct address named(const char *name)
{
    struct address made = {.local.sun_family = AF_UNIX};
    char *path = made.local.sun_path;
    int length = *name == '@' ? sprintf(path, "%s%llx", name, check_nonce) : sprintf(path, "%s", name);
    made.size = offsetof(struct sockaddr_un, sun_path) + length + (*name != '@');
    if (*name == '@')
        *path = 0;
    return made;
}

static inline struct address name_of(int fd)
{
    struct address found = {.size = sizeof found.local};
    CHECK(!getsockname(fd, &found.any, &found.size));
    return found;
}

static inline struct address peer_of(int fd)
{
    struct address found = {.size = sizeof found.local};
    CHECK(!getpeername(fd, &found.any, &found.size));
    return found;
}

static inline bool same(struct address one, struct address other)
{
    return one.size == other.size && !memcmp(&one, &other, one.size);
}

static inline int bound(int type, struct address address)
{
    int fd = socket(address.any.sa_family, type, 0);
    CHECK(fd >= 0 && !bind(fd, &address.any, address.size));
    return fd;
}

static inline int listening(int type, struct address address)
{
    int fd = bound(type, address);
    CHECK(!listen(fd, 17));
    return fd;
}

static inline void join(int fd, struct address address)
{
    CHECK(!connect(fd, &address.any, address.size));
}

static inline int connected(int type, struct address address)
{
    int fd = socket(address.any.sa_family, type, 0);
    join(fd, address);
    return fd;
}

static inline int accepted(int listener)
{
    int fd = accept(listener, NULL, NULL);
    CHECK(fd >= 0);
    return fd;
}

static inline void set(int fd, int level, int name, int value)
{
    CHECK(!setsockopt(fd, level, name, &value, sizeof value));
}

static inline int get(int fd, int level, int name)
{
    int value = 0;
    CHECK(!getsockopt(fd, level, name, &value, &(socklen_t){sizeof value}));
    return value;
}

static inline void say(int fd, const char *text)
{
    CHECK(send(fd, text, strlen(text), MSG_NOSIGNAL) == (ssize_t)strlen(text));
}

static inline void say_to(int fd, const char *text, struct address to)
{
    CHECK(sendto(fd, text, strlen(text), 0, &to.any, to.size) == (ssize_t)strlen(text));
}

static inline bool becomes(int fd, short event)
{
    struct pollfd watched = {fd, event, 0};
    return poll(&watched, 1, -1) == 1 && watched.revents & event;
}

/* Whether one read gives just this. */
static inline bool hears(int fd, const char *text)
{
    char heard[256];
    ssize_t length = becomes(fd, POLLIN) ? recv(fd, heard, sizeof heard, 0) : -1;
    return length == (ssize_t)strlen(text) && !memcmp(heard, text, length);
}

static inline bool hears_from(int fd, const char *text, struct address expected)
{
    struct address from = {.size = sizeof from.local};
    CHECK(becomes(fd, POLLIN) && recvfrom(fd, NULL, 0, MSG_PEEK, &from.any, &from.size) >= 0);
    return same(from, expected) && hears(fd, text);
}

/* Whether a read fails so. */
static inline bool fails(int fd, int error)
{
    return recv(fd, &(char){0}, 1, MSG_DONTWAIT) < 0 && errno == error;
}

static inline bool is_mute(int fd)
{
    return send(fd, "x", 1, MSG_NOSIGNAL) < 0 && errno == EPIPE;
}

/* Sends a pattern until no more fits, and returns its length. */
static inline size_t fill(int fd)
{
    unsigned char block[251 * 8];
    size_t total = 0;
    for (size_t i = 0; i < sizeof block; i++)
        block[i] = i % 251;
    for (ssize_t sent; (sent = send(fd, block + total % 251, 251 * 7, MSG_DONTWAIT)) > 0;)
        total += sent;
    CHECK(errno == EAGAIN);
    return total;
}

static inline void drain(int fd, size_t total)
{
    unsigned char block[8192];
    for (size_t done = 0; done < total;) {
        ssize_t length = read(fd, block, total - done < sizeof block ? total - done : sizeof block);
        CHECK(length > 0);
        for (ssize_t i = 0; i < length; i++)
            CHECK(block[i] == done++ % 251);
    }
}

union rights {
    struct cmsghdr header;
    char room[CMSG_SPACE(sizeof(int))];
};

/* Sends a descriptor with the text, and closes it. */
static inline void hand_over(int via, const char *text, int fd)
{
    union rights control = {.header = {CMSG_LEN(sizeof fd), SOL_SOCKET, SCM_RIGHTS}};
    struct iovec data = {(void *)text, strlen(text)};
    memcpy(CMSG_DATA(&control.header), &fd, sizeof fd);
    CHECK(sendmsg(via, &(struct msghdr){NULL, 0, &data, 1, &control, sizeof control, 0}, 0) > 0 && !close(fd));
}

/* Reads the text, and returns the descriptor that came with it, or -1. */
static inline int take_over(int via, const char *text)
{
    char heard[256];
    union rights control;
    struct iovec data = {heard, strlen(text)};
    struct msghdr message = {NULL, 0, &data, 1, &control, sizeof control, 0};
    int fd = -1;
    CHECK(recvmsg(via, &message, 0) == (ssize_t)data.iov_len && !memcmp(heard, text, data.iov_len));
    if (message.msg_controllen)
        memcpy(&fd, CMSG_DATA(&control.header), sizeof fd);
    return fd;
}

static inline bool peer_is(int fd, pid_t pid, uid_t uid, gid_t gid)
{
    struct ucred peer;
    CHECK(!getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}));
    return peer.pid == pid && peer.uid == uid && peer.gid == gid;
}
