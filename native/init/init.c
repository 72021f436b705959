/*
 * The parent of a job, and PID 1 of its namespace. It reaps, tells the supervisor what became of its
 * children, passes signals on, and ends the job if the supervisor goes. It starts with all signals blocked.
 */
#include <asm/signal.h>
#include <asm/unistd.h>
#include <linux/errno.h>
#include <linux/fcntl.h>
#include <linux/poll.h>
#include <linux/wait.h>

#include "arch.h"
#include "init/protocol.h"

#define CALL(name, a, b, c, d) raw_syscall(__NR_##name, (long)(a), (long)(b), (long)(c), (long)(d), 0, 0)

static long read_file(const char *path, char *text, long size)
{
    long fd = CALL(openat, AT_FDCWD, path, O_RDONLY, 0), length = CALL(read, fd, text, size, 0);
    CALL(close, fd, 0, 0, 0);
    return length;
}

/* Outside a PID namespace nothing but the list of children says what belongs to the job. */
static void kill_children(void)
{
    char text[512];
    long length = read_file("/proc/thread-self/children", text, sizeof text), pid = 0;
    for (long i = 0; i < length; i++) {
        if (text[i] != ' ') {
            pid = pid * 10 + text[i] - '0';
        } else if (pid) {
            CALL(kill, pid, SIGKILL, 0, 0);
            pid = 0;
        }
    }
}

/* The store's lock is held until this returns, so that no restore meets what is left of the job. */
static void end_job(void)
{
    do {
        if (CALL(getpid, 0, 0, 0, 0) == 1)
            CALL(kill, -1, SIGKILL, 0, 0);
        else
            kill_children();
    } while (CALL(wait4, -1, 0, __WALL, 0) != -ECHILD);
    CALL(pwrite64, INIT_LOCK_FD, ".", 1, INIT_END_MARK_OFFSET);
}

/* Returns whether any child is left. */
static int reap(void)
{
    for (;;) {
        struct init_message report = {0, 0};
        report.pid = CALL(wait4, -1, &report.value, WNOHANG | WUNTRACED | WCONTINUED | __WALL, 0);
        if (report.pid <= 0)
            return report.pid != -ECHILD;
        CALL(write, INIT_CHANNEL_FD, &report, sizeof report, 0);
    }
}

/* Returns the sender of a pending signal, which is then used up, or -1. */
static int take_signal(int number)
{
    uint64_t set = 1UL << (number - 1);
    long no_wait[2] = {0, 0};
    struct {
        int head[4], sender, rest[27];
    } info;
    return CALL(rt_sigtimedwait, &set, &info, no_wait, sizeof set) == number ? info.sender : -1;
}

static void tell_if_sent(int suspect, int number)
{
    int sender = take_signal(number);
    struct init_message reply = {0, sender == suspect};
    if (sender >= 0 && sender != suspect)
        CALL(kill, CALL(getpid, 0, 0, 0, 0), number, 0, 0);
    CALL(write, INIT_CHANNEL_FD, &reply, sizeof reply, 0);
}

/*
 * Init shares the supervisor's process group. If the signal is pending here as well, then it went to the
 * whole group, and a process that is still in that group has its copy already.
 */
static void pass_on(const struct init_message *order)
{
    const uint64_t go_on = 1UL << (SIGCONT - 1), stops = 7UL << (SIGTSTP - 1), signal = 1UL << (order->value - 1);
    uint64_t pending = 0;
    int to_group = take_signal(order->value) >= 0;
    /* A stop and a SIGCONT wipe each other out. If the other has reached the group since, it has the last word. */
    CALL(rt_sigpending, &pending, sizeof pending, 0, 0);
    to_group |= (signal & stops && pending & go_on) || (signal & go_on && pending & stops);
    if (!to_group || CALL(getpgid, order->pid, 0, 0, 0) != CALL(getpgid, 0, 0, 0, 0))
        CALL(kill, order->pid, order->value, 0, 0);
}

static void tell_last_id(void)
{
    char text[16];
    struct init_message reply = {0, 0};
    long length = read_file("/proc/sys/kernel/ns_last_pid", text, sizeof text);
    for (long i = 0; i < length && text[i] != '\n'; i++)
        reply.value = reply.value * 10 + text[i] - '0';
    CALL(write, INIT_CHANNEL_FD, &reply, sizeof reply, 0);
}

ARCH_ENTRY_POINT void _start(void)
{
    uint64_t child_signal = 1UL << (SIGCHLD - 1);
    struct init_message order;
    char info[128];

    /* The supervisor answers once the job's processes exist. */
    tell_last_id();
    long running = CALL(read, INIT_CHANNEL_FD, &order, sizeof order, 0) == sizeof order;
    struct pollfd watched[2] = {
        {INIT_CHANNEL_FD, POLLIN, 0},
        {CALL(signalfd4, -1, &child_signal, sizeof child_signal, 0), POLLIN, 0},
    };
    while (running && reap()) {
        if (CALL(poll, watched, 2, -1, 0) <= 0)
            continue;
        if (watched[1].revents)
            CALL(read, watched[1].fd, info, sizeof info, 0);
        if (watched[0].revents) {
            running = CALL(read, INIT_CHANNEL_FD, &order, sizeof order, 0) == sizeof order;
            if (running && order.pid > 0)
                pass_on(&order);
            else if (running && order.pid)
                tell_if_sent(-order.pid, order.value);
            else if (running)
                tell_last_id();
        }
    }
    end_job();
    for (;;)
        CALL(exit_group, 0, 0, 0, 0);
}
