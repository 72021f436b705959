/* Answers ptrace stops, so that a traced job runs as if it were not, and holds threads when asked. */
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/signalfd.h>

#include "tracer/internal.h"

#define OPTIONS                                                                                              \
    (PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACEFORK | PTRACE_O_TRACEVFORK | PTRACE_O_TRACECLONE |                \
     PTRACE_O_TRACEEXEC | PTRACE_O_TRACESECCOMP | PTRACE_O_EXITKILL)
#define MOST_FDS 30
/* Waking from sleep costs more than most mapping calls take, so the tracer stays up this long after one. */
#define LINGER_US 60

bool hold_newcomers;

static bool intercepting;
static int child_signals = -1, unheld;
static int64_t linger_until;
static bool expects_stop;

static void set_wanted(struct thread *thread, bool wanted)
{
    unheld += wanted - thread->wanted;
    thread->wanted = wanted;
}

static void detach(struct thread *thread, long signal)
{
    /* This fails only for a thread that was killed, and its end is still to be collected. */
    thread->attached = ptrace(PTRACE_DETACH, thread->tid, 0, signal) != 0;
}

/* With `look_again` it stops once more before it runs the program, unless a handler is run. */
static void go_on(struct thread *thread, long signal, bool look_again)
{
    bool watched = thread->call.kind || thread->continuation.active || thread->masked || thread->awaits_signal;
    /* Any stop uses up a pending interrupt. */
    if (look_again)
        ptrace(PTRACE_INTERRUPT, thread->tid, 0, 0);
    if (!intercepting && !look_again && !watched)
        detach(thread, signal);
    else if (thread->settled && thread->stopped)
        ptrace(PTRACE_LISTEN, thread->tid, 0, 0);
    else
        ptrace(watched ? PTRACE_SYSCALL : PTRACE_CONT, thread->tid, 0, signal);
}

static void resume(struct thread *thread)
{
    if (thread->settled && !thread->stopped && !thread->wanted) {
        mask_until_restart(thread);
        continuation_start(thread);
    }
    go_on(thread, 0, thread->wanted);
}

void resume_from_signal(struct thread *thread, int signal)
{
    go_on(thread, signal, thread->wanted || continuation_is_due(thread));
}

static void park(struct thread *thread, int kind, int signal)
{
    thread->parked = true;
    thread->parked_signal = signal;
    post(&(struct tracer_event){kind, thread_process(thread), thread->tid, signal, {0}});
}

void tracer_unpark(int tid)
{
    struct thread *thread = thread_find(tid);
    if (!thread || !thread->parked)
        return;
    thread->parked = false;
    if (thread->file_call.kind == EVENT_FILE_CALL)
        file_call_postpone(thread);
    thread->file_call.kind = 0;
    if (!thread->parked_signal)
        return resume(thread);
    signal_withhold(thread, thread->parked_signal);
    resume_from_signal(thread, 0);
}

static void on_signal(struct thread *thread, int signal)
{
    mend_interrupted_call(thread);
    if (!signal_is_watched(thread, signal))
        return resume_from_signal(thread, signal);
    park(thread, EVENT_SIGNAL, signal);
    if (!signal_may_park(thread))
        tracer_unpark(thread->tid);
}

static bool park_for_file_call(struct thread *thread, const struct tracer_event *call, int number)
{
    static struct file_call decoded;
    if (!file_call_decode(thread->tid, number, call->arguments, &decoded))
        return false;
    if (thread->wanted) {
        file_call_postpone(thread);
        return false;
    }
    thread->file_call = *call;
    thread->file_call.kind = EVENT_FILE_CALL;
    thread->file_call.result = number;
    park(thread, EVENT_FILE_CALL, 0);
    return true;
}

static void on_call_entry(struct thread *thread)
{
    struct __ptrace_syscall_info info;
    if (intercepting && ptrace(PTRACE_GET_SYSCALL_INFO, thread->tid, sizeof info, &info) > 0) {
        struct tracer_event call = {info.seccomp.ret_data, thread_process(thread), thread->tid, 0, {0}};
        memcpy(call.arguments, info.seccomp.args, sizeof call.arguments);
        bool maps = call.kind == EVENT_MMAP;
        int number = native_call(&info, &call);
        /* munmap counts from its start: another thread may be given the range before it returns. */
        if (call.kind == EVENT_MUNMAP || (call.kind == EVENT_USERFAULTFD && thread->wanted))
            post(&call);
        else if ((call.kind > 0 && call.kind <= EVENT_MAPPING_POLICY) || call.kind == EVENT_PTRACER)
            thread->call = call;
        else if (call.kind == STOP_SIGNAL_WAIT)
            thread->awaits_signal = signal_set_is_watched(thread->tid, call.arguments[0]);
        else if (call.kind == STOP_CONNECT)
            note_connect(thread->tid, call.arguments[1], call.arguments[2]);
        else if (call.kind == STOP_SOCKET_OPTION)
            note_setsockopt(thread->tid, call.arguments);
        else if (call.kind == STOP_FAST_OPEN)
            connects_add('?', NULL, 0);
        else if (call.kind == EVENT_USERFAULTFD)
            return park(thread, EVENT_USERFAULTFD, 0);
        linger_until = now_us() + LINGER_US;
        if ((call.kind == EVENT_FILE_CALL || maps) && park_for_file_call(thread, &call, number))
            return;
    }
    resume(thread);
}

static void on_call_exit(struct thread *thread)
{
    struct user_regs_struct registers;
    if (thread->call.kind && !ptrace(PTRACE_GETREGS, thread->tid, 0, &registers)) {
        thread->call.result = REG_RESULT(registers);
        post(&thread->call);
    }
    thread->parked = thread->call.kind == EVENT_FILE_DONE && !thread->wanted;
    thread->file_call.kind = thread->parked ? EVENT_FILE_DONE : 0;
    thread->parked_signal = thread->call.kind = 0;
    linger_until = now_us() + LINGER_US;
    if (!thread->parked)
        resume(thread);
}

static bool took_watched_signal(struct thread *thread)
{
    int signal = signal_take_back(thread);
    thread->awaits_signal = false;
    if (signal)
        post(&(struct tracer_event){EVENT_SIGNAL, thread_process(thread), thread->tid, signal, {0}});
    return signal;
}

static void forget(pid_t tid)
{
    struct thread *thread = thread_find(tid);
    if (thread)
        set_wanted(thread, false);
    thread_forget(tid);
}

/* A thread that calls execve takes over the ID of its process. */
static void on_exec(struct thread *thread)
{
    unsigned long former;
    if (!ptrace(PTRACE_GETEVENTMSG, thread->tid, 0, &former) && (pid_t)former != thread->tid)
        forget(former);
    thread->call.kind = thread->file_call.kind = 0;
    thread->awaits_signal = false;
    thread->held = thread->parked = thread->masked = thread->continuation.active = false;
    post(&(struct tracer_event){EVENT_EXEC, thread->tid, thread->tid, 0, {0}});
    resume(thread);
}

static void on_status(pid_t tid, int status)
{
    struct thread *thread = thread_find(tid);
    if (!WIFSTOPPED(status)) {
        if (!thread || !thread->pid || thread->pid == tid)
            post(&(struct tracer_event){EVENT_GONE, tid, tid, status, {0}});
        return forget(tid);
    }
    if (!thread || !thread->attached) {
        thread = thread_get(tid);
        thread->attached = true;
        set_wanted(thread, hold_newcomers);
    }
    int event = status >> 16, signal = WSTOPSIG(status);
    thread->stops++;
    thread->settled = event == PTRACE_EVENT_STOP;
    if (thread->settled)
        thread->stopped = signal != SIGTRAP;

    if (thread->continuation.active && signal != SYSCALL_STOP && event != PTRACE_EVENT_SECCOMP &&
        event != PTRACE_EVENT_EXEC)
        continuation_pause(thread);
    if (thread->masked && event != PTRACE_EVENT_EXEC)
        unmask(thread);

    if (thread->injecting) {
        thread->status = status;
        thread->held = true;
    } else if (thread->settled) {
        mend_interrupted_call(thread);
        thread->held = thread->wanted;
        set_wanted(thread, false);
        if (!thread->held)
            resume(thread);
    } else if (event == PTRACE_EVENT_SECCOMP && !thread->continuation.active) {
        on_call_entry(thread);
    } else if (event == PTRACE_EVENT_EXEC) {
        on_exec(thread);
    } else if (event) {
        resume(thread);
    } else if (thread->continuation.active) {
        if (thread->continuation.entered)
            took_watched_signal(thread);
        continuation_on_stop(thread);
        resume(thread);
    } else if (signal == SYSCALL_STOP && thread->awaits_signal) {
        go_on(thread, 0, took_watched_signal(thread) || thread->wanted);
    } else if (signal == SYSCALL_STOP) {
        on_call_exit(thread);
    } else {
        on_signal(thread, signal);
    }
}

/* Bounded, so that a storm of stops cannot keep a trigger waiting. */
static int collect(void)
{
    int count = 0, status;
    for (pid_t tid; count < 64 && (tid = waitpid(-1, &status, WNOHANG | __WALL | __WNOTHREAD)) > 0; count++)
        on_status(tid, status);
    return count;
}

/* watched[0] is for SIGCHLD. */
static void await(struct pollfd *watched, int count, int64_t deadline_us)
{
    struct signalfd_siginfo info;
    int64_t step_ends = end_late_steps();
    if (step_ends != INT64_MAX && (deadline_us < 0 || step_ends < deadline_us))
        deadline_us = step_ends;
    int64_t left = deadline_us - now_us();
    struct timespec timeout = {left > 0 ? left / 1000000 : 0, left > 0 ? left % 1000000 * 1000 : 0};
    watched[0] = (struct pollfd){child_signals, POLLIN, 0};
    if (ppoll(watched, count, deadline_us < 0 ? NULL : &timeout, NULL) > 0 && watched[0].revents)
        (void)!read(child_signals, &info, sizeof info);
}

static bool collect_or_linger(void)
{
    while (!collect()) {
        if (now_us() >= linger_until)
            return false;
        sched_yield();
    }
    return true;
}

void serve_stops(int64_t deadline_us)
{
    struct pollfd watched;
    linger_until = now_us() + LINGER_US;
    if (deadline_us >= 0 && deadline_us < linger_until)
        linger_until = deadline_us;
    if (!collect_or_linger()) {
        await(&watched, 1, deadline_us);
        collect();
    }
}

void expect_stop(void)
{
    expects_stop = true;
}

int tracer_serve(const int *fds, int count, int64_t timeout_us)
{
    struct pollfd watched[MOST_FDS + 1];
    int64_t deadline = timeout_us < 0 ? -1 : now_us() + timeout_us;
    if (count > MOST_FDS)
        return -EINVAL;
    if (expects_stop)
        linger_until = now_us() + LINGER_US;
    expects_stop = false;
    for (int ready = 0;;) {
        bool busy = collect_or_linger();
        if (ready)
            return ready;
        for (int i = 0; i < count; i++)
            watched[i + 1] = (struct pollfd){fds[i], POLLIN, 0};
        await(watched, count + 1, busy || python_needed ? 0 : deadline);
        for (int i = 0; i < count; i++)
            ready |= !!watched[i + 1].revents << i;
        if (!ready && (python_needed || (deadline >= 0 && now_us() >= deadline)))
            return 0;
    }
}

int tracer_open(int intercept)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGCHLD);
    connects_are_counted = intercepting = intercept;
    child_signals = signalfd(child_signals, &set, SFD_NONBLOCK | SFD_CLOEXEC);
    return child_signals < 0 ? -errno : 0;
}

static void collect_all(int signal)
{
    int before = errno;
    (void)signal;
    while (collect())
        continue;
    errno = before;
}

/*
 * Seizing waits while the process is in execve, and that waits until the ends of its other threads have been
 * collected. So for the time of this one call, a handler collects.
 */
int tracer_attach(int tid)
{
    struct sigaction action = {.sa_handler = collect_all}, before;
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGCHLD);
    sigaction(SIGCHLD, &action, &before);
    pthread_sigmask(SIG_UNBLOCK, &set, NULL);
    int error = ptrace(PTRACE_SEIZE, tid, 0, OPTIONS) ? -errno : 0;
    pthread_sigmask(SIG_BLOCK, &set, NULL);
    sigaction(SIGCHLD, &before, NULL);
    return error;
}

int tracer_interrupt(int tid)
{
    struct thread *thread;
    if (tracer_state(tid) >= THREAD_HELD)
        return 0;
    before_interrupt(thread_get(tid));
    /* Only the kernel knows who is attached: a newcomer is, and an execve can give an ID to one that is not. */
    while (ptrace(PTRACE_INTERRUPT, tid, 0, 0)) {
        if ((thread = thread_find(tid))) {
            set_wanted(thread, false);
            thread->attached = thread->held = thread->masked = thread->continuation.active = false;
        }
        int error = tracer_attach(tid);
        if (error)
            return error;
    }
    thread = thread_get(tid);
    thread->attached = true;
    thread->held = false;
    set_wanted(thread, true);
    tracer_unpark(tid);
    return 0;
}

int tracer_await_holds(int64_t timeout_us)
{
    int64_t deadline = now_us() + timeout_us;
    while (unheld && now_us() < deadline) {
        int before = unheld;
        serve_stops(deadline);
        if (unheld < before)
            deadline = now_us() + timeout_us;
    }
    return unheld;
}

/* A kill ends any stop, and so does an execve by another thread, which may then stop under the same ID. */
static bool is_still_held(struct thread *thread)
{
    siginfo_t info;
    return thread->held && !ptrace(PTRACE_GETSIGINFO, thread->tid, 0, &info) &&
           info.si_code >> 8 != PTRACE_EVENT_EXEC;
}

int tracer_state(int tid)
{
    struct thread *thread = thread_find(tid);
    if (!thread || !thread->attached)
        return THREAD_UNKNOWN;
    return !is_still_held(thread) ? THREAD_RUNNING : thread->stopped ? THREAD_HELD_STOPPED : THREAD_HELD;
}

uint64_t tracer_stops(int tid)
{
    struct thread *thread = thread_find(tid);
    return thread ? thread->stops : 0;
}

void tracer_release(int tid, int for_good)
{
    struct thread *thread = thread_find(tid);
    if (!thread)
        return;
    set_wanted(thread, false);
    if (!thread->held)
        return;
    thread->held = false;
    if (for_good)
        detach(thread, 0);
    else
        resume(thread);
}
