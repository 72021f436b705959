/*
 * The calls that return early, with what they have done so far, when a signal is on its way. A ptrace stop
 * counts as one. For each, this works out the call that does the next piece.
 */
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <poll.h>
#include <sys/uio.h>

#include "tracer/continuation.h"

/* The kernel cuts any transfer short at about 2 GiB. */
#define LONGEST (0x7fffffffUL & -ARCH_PAGE_SIZE)
#define TRANSFER_NO_WAIT 8 /* RWF_NOWAIT */

#define IN_SCRATCH(plan, field) ((plan)->uses_scratch = true, (plan)->scratch_at + offsetof(struct scratch, field))

/* What is left of a buffer, or of a vector of them. */
struct rest {
    struct iovec piece;   /* The first part. */
    uint64_t next, count; /* If `count` is not 0, the whole of it, as the tail of the program's vector. */
    uint64_t size;
};

static struct rest rest_of_buffer(uint64_t address, uint64_t size, uint64_t done)
{
    size = size < LONGEST ? size : LONGEST;
    return done < size ? (struct rest){{(char *)address + done, size - done}, .size = size - done} : (struct rest){0};
}

static struct rest rest_of_vector(struct plan *plan, uint64_t address, uint64_t count, uint64_t done)
{
    struct iovec pieces[UIO_MAXIOV];
    struct rest rest = {0};
    long size = count * sizeof *pieces;
    if (count > UIO_MAXIOV || memory_transfer(plan->thread->tid, address, pieces, size, 0) != size)
        return rest;
    for (uint64_t i = 0, start = 0; i < count; start += pieces[i++].iov_len) {
        if (rest.size) {
            rest.size += pieces[i].iov_len;
        } else if (done < start + pieces[i].iov_len) {
            rest = rest_of_buffer((uint64_t)pieces[i].iov_base, pieces[i].iov_len, done - start);
            if (done == start)
                rest.next = address + i * sizeof *pieces, rest.count = count - i;
        }
    }
    return done < LONGEST ? rest : (struct rest){0};
}

static void limit(struct rest *rest, uint64_t size)
{
    rest->count = 0;
    rest->piece.iov_len = size < rest->piece.iov_len ? size : rest->piece.iov_len;
}

/* Returns the address of the rest as a vector, whose length is then `rest->count`. */
static uint64_t as_vector(struct plan *plan, struct rest *rest)
{
    if (rest->count)
        return rest->next;
    plan->scratch.piece = rest->piece;
    rest->count = 1;
    return IN_SCRATCH(plan, piece);
}

static bool sending_goes_on(struct plan *plan, const struct descriptor *to, uint64_t *flags)
{
    if (to->kind == FD_ENDLESS)
        return true;
    if (!to->blocks || *flags & (MSG_DONTWAIT | MSG_ZEROCOPY) || (to->kind == FD_SOCKET && !to->stream))
        return false;
    /* A send that has done a part raises no SIGPIPE. */
    *flags = (*flags & ~MSG_FASTOPEN) | MSG_NOSIGNAL;
    plan->step->timeout_us = to->send_timeout_us;
    plan->step->timeout_restarts = to->local;
    /* A Unix socket whose peer has shut down reading never polls as writable. */
    plan->awaits = to->kind == FD_SOCKET && !to->local ? POLLOUT : 0;
    return true;
}

static bool receiving_goes_on(struct plan *plan, const struct descriptor *from, uint64_t *flags, long done,
                              struct rest *rest)
{
    if (from->kind == FD_ENDLESS)
        return true;
    if (!from->blocks || *flags & (MSG_DONTWAIT | MSG_OOB | MSG_ERRQUEUE))
        return false;
    plan->step->timeout_us = from->receive_timeout_us;
    if (from->kind == FD_DEVICE) {
        long missing = from->least - done, there = plan->top_up || missing > 0 ? from->unread : 0;
        plan->step->timeout_restarts = true;
        limit(rest, missing > there ? missing : there);
        return missing > 0 || there;
    }
    if (!from->stream || (*flags & MSG_PEEK && from->local))
        return false;
    if (*flags & MSG_PEEK) {
        /* Nothing has been taken yet, so the whole call can be made again. */
        plan->step->kind = STEP_AGAIN;
        plan->step->expired = done;
        return *flags & MSG_WAITALL || done < from->least;
    }
    plan->awaits = *flags & MSG_WAITALL || done < from->least ? POLLIN : 0;
    if (*flags & MSG_WAITALL)
        return true;
    *flags |= MSG_DONTWAIT;
    return done < from->least || (plan->top_up && from->least > 1);
}

/* Whether the rest goes on; `flags` are those of a send or receive, and become those for the rest. */
static bool goes_on(struct plan *plan, bool sends, uint64_t *flags, long done, struct rest *rest,
                    struct descriptor *peer)
{
    if (!rest->size)
        return false;
    *peer = describe(plan->thread, plan->arguments[0]);
    return sends ? sending_goes_on(plan, peer, flags) : receiving_goes_on(plan, peer, flags, done, rest);
}

static bool set_call(struct plan *plan, long number, uint64_t second, uint64_t third, uint64_t fourth)
{
    uint64_t *arguments = plan->arguments;
    plan->number = number;
    arguments[1] = second, arguments[2] = third, arguments[3] = fourth, arguments[4] = arguments[5] = 0;
    return true;
}

/* read, write, send and recv, and their forms with a vector or an offset. */
static bool plan_bytes(struct plan *plan, bool sends, bool vector, uint64_t flags)
{
    uint64_t *arguments = plan->arguments;
    struct descriptor peer;
    struct rest rest = vector ? rest_of_vector(plan, arguments[1], arguments[2], plan->done)
                              : rest_of_buffer(arguments[1], arguments[2], plan->done);
    if (!goes_on(plan, sends, &flags, plan->done, &rest, &peer))
        return false;
    if (plan->step->kind == STEP_AGAIN)
        return true;
    bool as_socket = plan->number == SYS_sendto || plan->number == SYS_recvfrom ||
                     (peer.kind == FD_SOCKET && !has_own_filter(plan->thread->tid));
    if (as_socket && !vector)
        return set_call(plan, sends ? SYS_sendto : SYS_recvfrom, (uint64_t)rest.piece.iov_base,
                        rest.piece.iov_len, flags);
    arguments[1] = vector ? as_vector(plan, &rest) : (uint64_t)rest.piece.iov_base;
    arguments[2] = vector ? rest.count : rest.piece.iov_len;
    if (!as_socket)
        return true;
    plan->scratch.message = (struct msghdr){.msg_iov = (void *)arguments[1], .msg_iovlen = arguments[2]};
    return set_call(plan, sends ? SYS_sendmsg : SYS_recvmsg, IN_SCRATCH(plan, message), flags, 0);
}

static bool plan_message(struct plan *plan, bool sends, uint64_t address, long done, uint64_t flags)
{
    struct msghdr message, *next = &plan->scratch.message;
    struct descriptor peer;
    if (!READ(plan, address, message))
        return false;
    struct rest rest = rest_of_vector(plan, (uint64_t)message.msg_iov, message.msg_iovlen, done);
    if (!goes_on(plan, sends, &flags, done, &rest, &peer))
        return false;
    if (plan->step->kind == STEP_AGAIN)
        return plan->number == SYS_recvmsg && !message.msg_control;
    /* Descriptors end a message. */
    if (!sends && peer.local && (message.msg_controllen || message.msg_flags & MSG_CTRUNC))
        return false;
    /* If the room for them is not known, they must stay queued for the program's next call. */
    if (!sends && peer.local && message.msg_control && !plan->control_size) {
        if (!peer.only_bytes)
            return false;
        limit(&rest, peer.unread ? peer.unread : 1);
        flags |= MSG_DONTWAIT;
    }
    *next = (struct msghdr){.msg_iov = (void *)as_vector(plan, &rest)};
    next->msg_iovlen = rest.count;
    if (!sends) {
        next->msg_control = plan->control_size ? message.msg_control : NULL;
        next->msg_controllen = plan->control_size;
        plan->step->message_at = address;
    }
    return set_call(plan, sends ? SYS_sendmsg : SYS_recvmsg, IN_SCRATCH(plan, message), flags, 0);
}

/* The last message that the call counts may itself be cut short. */
static bool plan_messages(struct plan *plan, bool sends)
{
    uint64_t *arguments = plan->arguments, flags = arguments[3];
    struct mmsghdr *next = (struct mmsghdr *)arguments[1] + plan->done, last;
    long count = (uint32_t)arguments[2];
    struct timespec left;
    if (flags & MSG_DONTWAIT || !READ(plan, next - 1, last))
        return false;
    if (plan_message(plan, sends, (uint64_t)(next - 1), last.msg_len, flags & ~MSG_WAITFORONE)) {
        plan->step->length_at = (uint64_t)&next[-1].msg_len;
        return true;
    }
    count = sends && count > UIO_MAXIOV ? UIO_MAXIOV : count;
    if (plan->done >= count || (!sends && flags & MSG_WAITFORONE) ||
        (!sends && arguments[4] && READ(plan, arguments[4], left) && !left.tv_sec && !left.tv_nsec))
        return false;
    struct descriptor peer = describe(plan->thread, arguments[0]);
    *plan->step = (struct step){.kind = STEP_REST, .timeout_restarts = true};
    plan->step->timeout_us = sends ? peer.send_timeout_us : peer.receive_timeout_us;
    plan->awaits = 0;
    arguments[1] = (uint64_t)next;
    arguments[2] = count - plan->done;
    return peer.blocks;
}

/* The kernel moves the offsets on itself. Into a pipe, these calls never do more than fits at once. */
static bool plan_copy(struct plan *plan, int to, int size_argument)
{
    uint64_t *size = &plan->arguments[size_argument];
    if (!(*size = rest_of_buffer(0, *size, plan->done).size))
        return false;
    struct descriptor peer = describe(plan->thread, to);
    plan->step->timeout_us = peer.send_timeout_us;
    plan->step->timeout_restarts = true;
    return peer.kind == FD_OTHER || (peer.kind != FD_PIPE && peer.blocks);
}

static bool plan_events(struct plan *plan)
{
    uint64_t *arguments = plan->arguments;
    if (plan->done >= (long)arguments[1])
        return false;
    arguments[1] -= plan->done;
    arguments[2] -= plan->done;
    arguments[3] += plan->done * sizeof(struct io_event);
    plan->step->timeout_us = timespec_at(plan, arguments[4]);
    return true;
}

bool plan_rest(struct plan *plan)
{
    uint64_t *arguments = plan->arguments;
    plan->step->kind = STEP_REST;
    plan->step->timeout_us = NO_TIMEOUT;
    switch (plan->number) {
    case SYS_read:
    case SYS_pread64:
        return plan_bytes(plan, false, false, 0);
    case SYS_write:
    case SYS_pwrite64:
        return plan_bytes(plan, true, false, 0);
    case SYS_readv:
    case SYS_preadv:
        return plan_bytes(plan, false, true, 0);
    case SYS_writev:
    case SYS_pwritev:
        return plan_bytes(plan, true, true, 0);
    case SYS_preadv2:
    case SYS_pwritev2:
        return !(arguments[5] & TRANSFER_NO_WAIT) && plan_bytes(plan, plan->number == SYS_pwritev2, true, 0);
    case SYS_sendto:
    case SYS_recvfrom:
        return plan_bytes(plan, plan->number == SYS_sendto, false, arguments[3]);
    case SYS_sendmsg:
    case SYS_recvmsg:
        return plan_message(plan, plan->number == SYS_sendmsg, arguments[1], plan->done, arguments[2]);
    case SYS_sendmmsg:
    case SYS_recvmmsg:
        return plan_messages(plan, plan->number == SYS_sendmmsg);
    case SYS_sendfile:
        return plan_copy(plan, arguments[0], 3);
    case SYS_copy_file_range:
        return plan_copy(plan, arguments[2], 4);
    case SYS_splice:
        /* Once it has moved something, it does not wait for the pipe to fill again. */
        arguments[5] |= SPLICE_F_NONBLOCK;
        return plan_copy(plan, arguments[2], 4);
    case SYS_io_getevents:
    case CALL_IO_PGETEVENTS:
        return plan_events(plan);
    case SYS_getrandom:
        arguments[0] += plan->done;
        return (arguments[1] = rest_of_buffer(0, arguments[1], plan->done).size);
    default:
        return false;
    }
}
