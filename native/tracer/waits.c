/* The waits whose timeout the kernel can only start again from the beginning. */
#include "tracer/continuation.h"

int64_t timespec_at(struct plan *plan, uint64_t address)
{
    struct timespec time;
    if (!address || !READ(plan, address, time) || time.tv_sec > INT32_MAX)
        return NO_TIMEOUT;
    return time.tv_sec * 1000000 + (time.tv_nsec + 999) / 1000;
}

static int64_t receive_timeout(struct plan *plan)
{
    struct descriptor from = describe(plan->thread, plan->arguments[0]);
    if (from.kind != FD_DEVICE)
        return from.receive_timeout_us;
    /* With VMIN, a terminal's timer starts at the first byte. */
    plan->step->expired = 0;
    return from.least ? NO_TIMEOUT : from.receive_timeout_us;
}

static int64_t send_timeout(struct plan *plan, int fd)
{
    struct descriptor to = describe(plan->thread, fd);
    if (plan->number == SYS_connect && !to.local)
        plan->step->expired = -EINPROGRESS;
    return to.send_timeout_us;
}

static int64_t timeout_of(struct plan *plan)
{
    const uint64_t *arguments = plan->arguments;
    int64_t timeout;
    plan->step->expired = -EAGAIN;
    switch (plan->number) {
    case SYS_epoll_wait:
    case SYS_epoll_pwait:
        plan->step->expired = 0;
        return (int)arguments[3] < 0 ? NO_TIMEOUT : (int)arguments[3] * 1000L;
    case CALL_EPOLL_PWAIT2:
        plan->step->expired = 0;
        return timespec_at(plan, arguments[3]);
    case SYS_io_getevents:
    case CALL_IO_PGETEVENTS:
        plan->step->expired = 0;
        return timespec_at(plan, arguments[4]);
    case SYS_rt_sigtimedwait:
        return timespec_at(plan, arguments[2]);
    case SYS_semtimedop:
        return timespec_at(plan, arguments[3]);
    case SYS_read:
    case SYS_readv:
    case SYS_preadv2:
    case SYS_recvfrom:
    case SYS_recvmsg:
    case SYS_recvmmsg:
    case SYS_accept:
    case SYS_accept4:
        return receive_timeout(plan);
    case SYS_write:
    case SYS_writev:
    case SYS_pwritev2:
    case SYS_sendto:
    case SYS_sendmsg:
    case SYS_sendmmsg:
    case SYS_sendfile:
    case SYS_connect:
        return send_timeout(plan, arguments[0]);
    case SYS_splice:
        timeout = send_timeout(plan, arguments[2]);
        return timeout == NO_TIMEOUT ? receive_timeout(plan) : timeout;
    default:
        return NO_TIMEOUT;
    }
}

bool plan_wait(struct plan *plan)
{
    plan->step->kind = STEP_AGAIN;
    plan->step->timeout_us = timeout_of(plan);
    return plan->step->timeout_us != NO_TIMEOUT;
}
