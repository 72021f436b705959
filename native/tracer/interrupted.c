/*
 * Keeps a ptrace stop from showing in the call that it interrupted.
 *
 * A few calls fail with EINTR after any stop, even when no handler runs. They are made to start again.
 * That also starts their timeout again, so a call that is interrupted over and over is ended here once
 * its time has passed.
 */
#include <stdio.h>
#include <sys/socket.h>

#include "tracer/internal.h"

#define NO_TIMEOUT (-1)
#define NOT_MENDED (-2)

static int64_t timespec_at(pid_t tid, uint64_t address)
{
    struct timespec time;
    if (!address || memory_transfer(tid, address, &time, sizeof time, 0) != sizeof time ||
        time.tv_sec > INT32_MAX)
        return NO_TIMEOUT;
    return time.tv_sec * 1000000 + (time.tv_nsec + 999) / 1000;
}

static bool socket_option(pid_t tid, int number, int option, void *value, socklen_t size)
{
    int process = syscall(CALL_PIDFD_OPEN, thread_process(thread_find(tid)), 0);
    int fd = syscall(CALL_PIDFD_GETFD, process, number, 0);
    bool known = !getsockopt(fd, SOL_SOCKET, option, value, &size);
    close(fd);
    close(process);
    return known;
}

bool is_stream_socket(pid_t tid, int fd)
{
    int type;
    return socket_option(tid, fd, SO_TYPE, &type, sizeof type) && type == SOCK_STREAM;
}

static int64_t socket_timeout(struct thread *thread, int fd, int option)
{
    struct timeval time;
    bool set = socket_option(thread->tid, fd, option, &time, sizeof time) && (time.tv_sec || time.tv_usec);
    /* On anything but a socket with a timeout, EINTR is the driver's own answer. */
    return set ? time.tv_sec * 1000000 + time.tv_usec : NOT_MENDED;
}

/* Returns the call's timeout, and sets what it returns when that has passed. */
static int64_t timeout_of(struct thread *thread, struct user_regs_struct *registers, long *expired)
{
    unsigned long long *arguments[] = REG_CALL_ARGUMENTS(*registers);
    *expired = -EAGAIN;
    switch (REG_CURRENT_CALL(*registers)) {
    case SYS_epoll_wait:
    case SYS_epoll_pwait:
        *expired = 0;
        return (int)*arguments[3] < 0 ? NO_TIMEOUT : (int)*arguments[3] * 1000L;
    case CALL_EPOLL_PWAIT2:
        *expired = 0;
        return timespec_at(thread->tid, *arguments[3]);
    case SYS_io_getevents:
        *expired = 0;
        return timespec_at(thread->tid, *arguments[4]);
    case SYS_rt_sigtimedwait:
        return timespec_at(thread->tid, *arguments[2]);
    case SYS_semtimedop:
        return timespec_at(thread->tid, *arguments[3]);
    case SYS_semop:
        return NO_TIMEOUT;
    case SYS_read:
    case SYS_readv:
    case SYS_recvfrom:
    case SYS_recvmsg:
    case SYS_recvmmsg:
    case SYS_accept:
    case SYS_accept4:
        return socket_timeout(thread, *arguments[0], SO_RCVTIMEO);
    case SYS_write:
    case SYS_writev:
    case SYS_sendto:
    case SYS_sendmsg:
    case SYS_sendmmsg:
    case SYS_sendfile:
        return socket_timeout(thread, *arguments[0], SO_SNDTIMEO);
    default:
        return NOT_MENDED;
    }
}

static bool read_schedule(pid_t tid, uint64_t *cpu_ns, uint64_t *slices)
{
    char text[96];
    return !read_proc(tid, "schedstat", text, sizeof text) && sscanf(text, "%lu %*u %lu", cpu_ns, slices) == 2;
}

/* A thread that only went back to sleep and was woken by this stop has hardly run. */
static bool still_in_same_wait(struct thread *thread, uint64_t pc)
{
    uint64_t cpu_ns, slices;
    const struct timed_wait *wait = &thread->wait;
    return wait->pc == pc && read_schedule(thread->tid, &cpu_ns, &slices) && slices &&
           slices <= wait->slices + 2 && cpu_ns < wait->cpu_ns + 1000000;
}

void mend_interrupted_call(struct thread *thread)
{
    struct user_regs_struct registers;
    long expired = 0;
    if (ptrace(PTRACE_GETREGS, thread->tid, 0, &registers))
        return;
    long number = REG_CURRENT_CALL(registers), result = REG_RESULT(registers);
    uint64_t pc = REG_PC(registers);
    if (number >= 0 && result == -ERESTART_RESTARTBLOCK && number != SYS_restart_syscall)
        tracer_note_restarted_call(thread->tid, pc, number);

    int64_t timeout = number >= 0 && result == -EINTR ? timeout_of(thread, &registers, &expired) : NOT_MENDED;
    REG_RESULT(registers) = -ERESTARTNOHAND;
    if (timeout < 0) {
        /* Several stops may come before a mended call starts again. */
        if (result != -ERESTARTNOHAND)
            thread->wait.pc = 0;
    } else if (!still_in_same_wait(thread, pc)) {
        thread->wait = (struct timed_wait){.pc = pc, .since_us = now_us()};
    } else if (now_us() - thread->wait.since_us >= timeout) {
        REG_RESULT(registers) = expired;
        thread->wait.pc = 0;
    }
    if (timeout != NOT_MENDED)
        ptrace(PTRACE_SETREGS, thread->tid, 0, &registers);
}

void note_release(struct thread *thread)
{
    struct timed_wait *wait = &thread->wait;
    if (wait->pc && !read_schedule(thread->tid, &wait->cpu_ns, &wait->slices))
        wait->pc = 0;
}

void tracer_note_restarted_call(int tid, uint64_t pc, long number)
{
    struct thread *thread = thread_find(tid);
    if (thread) {
        thread->restarted_pc = pc;
        thread->restarted_call = number;
    }
}

long tracer_restarted_call(int tid, uint64_t pc)
{
    struct thread *thread = thread_find(tid);
    return thread && thread->restarted_pc == pc ? thread->restarted_call : -1;
}
