/* Looks at a descriptor of the job, to tell how a call on it would have gone on. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <termios.h>

#include "tracer/continuation.h"

#define PIDFD_OF_THREAD O_EXCL
#define PTY_MASTER makedev(5, 2)

/* Returns -1 where pidfd_getfd is denied. */
static int copy_of(struct thread *thread, int number)
{
    /* Before Linux 6.9 there are pidfds only of processes. */
    int holder = syscall(CALL_PIDFD_OPEN, thread->tid, PIDFD_OF_THREAD);
    if (holder < 0)
        holder = syscall(CALL_PIDFD_OPEN, thread_process(thread), 0);
    int fd = syscall(CALL_PIDFD_GETFD, holder, number, 0);
    close(holder);
    return fd;
}

static int option(int fd, int name)
{
    int value = 0;
    getsockopt(fd, SOL_SOCKET, name, &value, &(socklen_t){sizeof value});
    return value;
}

static int64_t timeout_option(int fd, int name)
{
    struct timeval time = {0, 0};
    getsockopt(fd, SOL_SOCKET, name, &time, &(socklen_t){sizeof time});
    return (time.tv_sec || time.tv_usec) && time.tv_sec <= INT32_MAX ? time.tv_sec * 1000000 + time.tv_usec
                                                                     : NO_TIMEOUT;
}

static void describe_socket(int fd, const char *path, struct descriptor *found)
{
    char protocol[32] = "";
    if (fd < 0) {
        getxattr(path, "system.sockprotoname", protocol, sizeof protocol - 1);
        found->stream = strstr(protocol, "TCP") || strstr(protocol, "STREAM");
        found->local = strstr(protocol, "UNIX");
        return;
    }
    found->stream = option(fd, SO_TYPE) == SOCK_STREAM;
    found->local = option(fd, SO_DOMAIN) == AF_UNIX;
    found->least = found->stream ? option(fd, SO_RCVLOWAT) : 0;
    found->receive_timeout_us = timeout_option(fd, SO_RCVTIMEO);
    found->send_timeout_us = timeout_option(fd, SO_SNDTIMEO);
    if (found->local && found->stream && !option(fd, SO_PASSCRED) && !ioctl(fd, FIONREAD, &found->unread)) {
        char name[32], text[160];
        snprintf(name, sizeof name, "fdinfo/%d", fd);
        found->only_bytes = !read_proc(getpid(), name, text, sizeof text) && strstr(text, "scm_fds: 0\n");
    }
}

static void describe_terminal(int fd, struct descriptor *found)
{
    struct termios modes;
    if (tcgetattr(fd, &modes) || modes.c_lflag & ICANON)
        return;
    ioctl(fd, FIONREAD, &found->unread);
    found->least = modes.c_cc[VMIN];
    found->receive_timeout_us = modes.c_cc[VTIME] ? modes.c_cc[VTIME] * 100000L : NO_TIMEOUT;
}

/* /dev/zero, full, random and urandom. */
static bool is_endless(dev_t device)
{
    return major(device) == 1 && (minor(device) == 5 || (minor(device) >= 7 && minor(device) <= 9));
}

struct descriptor describe(struct thread *thread, int fd)
{
    struct descriptor found = {.receive_timeout_us = NO_TIMEOUT, .send_timeout_us = NO_TIMEOUT};
    char path[64], name[32], text[128], *flags;
    struct stat file;
    snprintf(path, sizeof path, "/proc/%d/fd/%d", thread->tid, fd);
    if (stat(path, &file) || !(S_ISFIFO(file.st_mode) || S_ISSOCK(file.st_mode) || S_ISCHR(file.st_mode)))
        return found;
    found.kind = S_ISFIFO(file.st_mode)     ? FD_PIPE
                 : S_ISSOCK(file.st_mode)   ? FD_SOCKET
                 : is_endless(file.st_rdev) ? FD_ENDLESS
                                            : FD_DEVICE;
    snprintf(name, sizeof name, "fdinfo/%d", fd);
    found.blocks = !read_proc(thread->tid, name, text, sizeof text) && (flags = strstr(text, "flags:")) &&
                   !(strtol(flags + 6, NULL, 8) & O_NONBLOCK);
    /* A master shows its slave's modes, which do not apply to it. */
    if (found.blocks && (found.kind == FD_SOCKET || (found.kind == FD_DEVICE && file.st_rdev != PTY_MASTER))) {
        int copy = copy_of(thread, fd);
        if (found.kind == FD_SOCKET)
            describe_socket(copy, path, &found);
        else
            describe_terminal(copy, &found);
        close(copy);
    }
    return found;
}

void take_socket_error(struct thread *thread, int fd)
{
    int copy = copy_of(thread, fd);
    option(copy, SO_ERROR);
    close(copy);
}

static int filters_of(pid_t tid)
{
    char text[4096], *field;
    return !read_proc(tid, "status", text, sizeof text) && (field = strstr(text, "\nSeccomp_filters:"))
               ? atoi(field + 17)
               : 0;
}

bool has_own_filter(pid_t tid)
{
    return filters_of(tid) > filters_of(getpid()) + 1;
}
