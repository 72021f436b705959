/*
 * Lets a blocking write or a long read go on after a ptrace stop has cut it short, as only a signal should.
 *
 * The thread makes calls for the rest, under the tracer's eyes. Whenever it is stopped in between, its
 * registers are those of the short return, so a save or a signal handler meets nothing unusual.
 */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>

#include "tracer/internal.h"

/* The kernel cuts any transfer short at about 2 GiB. */
#define LONGEST (0x7fffffffUL & -ARCH_PAGE_SIZE)

static bool stat_of(pid_t tid, int fd, struct stat *found)
{
    char name[64];
    snprintf(name, sizeof name, "/proc/%d/fd/%d", tid, fd);
    return !stat(name, found);
}

/* /dev/zero, full, random and urandom. */
static bool is_endless(pid_t tid, int fd)
{
    struct stat found;
    return stat_of(tid, fd, &found) && S_ISCHR(found.st_mode) && major(found.st_rdev) == 1 &&
           (minor(found.st_rdev) == 5 || (minor(found.st_rdev) >= 7 && minor(found.st_rdev) <= 9));
}

static bool blocks_on_a_peer(pid_t tid, int fd)
{
    char name[64], text[128], *flags;
    struct stat found;
    if (!stat_of(tid, fd, &found) ||
        !(S_ISFIFO(found.st_mode) || S_ISSOCK(found.st_mode) || S_ISCHR(found.st_mode)))
        return false;
    snprintf(name, sizeof name, "fdinfo/%d", fd);
    return !read_proc(tid, name, text, sizeof text) && (flags = strstr(text, "flags:")) &&
           !(strtol(flags + 6, NULL, 8) & O_NONBLOCK);
}

static struct iovec rest_of(struct iovec piece, uint64_t done)
{
    return done < piece.iov_len ? (struct iovec){(char *)piece.iov_base + done, piece.iov_len - done}
                                : (struct iovec){NULL, 0};
}

static struct iovec rest_of_vector(pid_t tid, uint64_t address, uint64_t count, uint64_t done)
{
    struct iovec pieces[UIO_MAXIOV];
    long size = count * sizeof *pieces;
    if (count > UIO_MAXIOV || memory_transfer(tid, address, pieces, size, 0) != size)
        count = 0;
    for (uint64_t i = 0; i < count; done -= pieces[i++].iov_len)
        if (done < pieces[i].iov_len)
            return rest_of(pieces[i], done);
    return (struct iovec){NULL, 0};
}

static bool aim_at_call(struct user_regs_struct *registers, long call)
{
    REG_NEXT_CALL(*registers) = call;
    REG_CURRENT_CALL(*registers) = -1;
    REG_PC(*registers) -= ARCH_SYSCALL_SIZE;
    return true;
}

/* If the registers are those of a short return, changes them to a call for the next piece. */
static bool aim_at_rest(pid_t tid, struct user_regs_struct *registers)
{
    unsigned long long *arguments[] = REG_CALL_ARGUMENTS(*registers);
    long call = REG_CURRENT_CALL(*registers), done = REG_RESULT(*registers), flags = 0;
    struct iovec rest = rest_of((struct iovec){(void *)*arguments[1], *arguments[2]}, done);
    struct msghdr message;
    if (done <= 0 || (uint64_t)done >= LONGEST)
        return false;
    if (call == SYS_getrandom) {
        *arguments[0] += done;
        *arguments[1] -= done;
        return *arguments[1] && aim_at_call(registers, call);
    }
    if (call == SYS_writev) {
        rest = rest_of_vector(tid, *arguments[1], *arguments[2], done);
        call = SYS_write;
    } else if (call == SYS_sendmsg) {
        if (memory_transfer(tid, *arguments[1], &message, sizeof message, 0) != sizeof message)
            return false;
        rest = rest_of_vector(tid, (uint64_t)message.msg_iov, message.msg_iovlen, done);
        flags = *arguments[2];
        call = SYS_sendto;
    } else if (call == SYS_sendto) {
        flags = *arguments[3];
    } else if (call == SYS_recvfrom) {
        flags = *arguments[3];
        if ((flags & (MSG_WAITALL | MSG_PEEK)) != MSG_WAITALL || !is_stream_socket(tid, *arguments[0]))
            return false;
    } else if (call != SYS_write && call != SYS_read) {
        return false;
    }
    if (!rest.iov_len || flags & (MSG_DONTWAIT | MSG_FASTOPEN) ||
        !(call == SYS_read ? is_endless : blocks_on_a_peer)(tid, *arguments[0]))
        return false;
    *arguments[1] = (uint64_t)rest.iov_base;
    *arguments[2] = rest.iov_len;
    *arguments[3] = flags;
    *arguments[4] = *arguments[5] = 0;
    return aim_at_call(registers, call);
}

bool transfer_is_short(struct thread *thread)
{
    struct user_regs_struct registers;
    return !ptrace(PTRACE_GETREGS, thread->tid, 0, &registers) && aim_at_rest(thread->tid, &registers);
}

bool transfer_go_on(struct thread *thread)
{
    struct transfer *transfer = &thread->transfer;
    struct user_regs_struct registers;
    if (ptrace(PTRACE_GETREGS, thread->tid, 0, &registers))
        return false;
    transfer->short_return = registers;
    transfer->entered = false;
    return transfer->active =
               aim_at_rest(thread->tid, &registers) && !ptrace(PTRACE_SETREGS, thread->tid, 0, &registers);
}

bool transfer_pause(struct thread *thread, bool returned)
{
    struct transfer *transfer = &thread->transfer;
    struct user_regs_struct registers;
    long more = returned && !ptrace(PTRACE_GETREGS, thread->tid, 0, &registers) ? REG_RESULT(registers) : 0;
    if (more > 0)
        REG_RESULT(transfer->short_return) += more;
    ptrace(PTRACE_SETREGS, thread->tid, 0, &transfer->short_return);
    transfer->active = false;
    return more > 0 || more == -EINTR || more == -ERESTARTSYS;
}
