/* Makes held threads run system calls. If a thread is killed meanwhile, these return -ESRCH. */
#include <signal.h>

#include "tracer/internal.h"

static int let_run(pid_t tid, int how, long signal)
{
    struct thread *thread = thread_find(tid);
    if (!thread || ptrace(how, tid, 0, signal))
        return -ESRCH;
    thread->injecting = true;
    thread->held = false;
    return 0;
}

/* Returns the wait status, or 0 if the deadline came first. */
static int next_stop(pid_t tid, int64_t deadline_us)
{
    for (;;) {
        struct thread *thread = thread_find(tid);
        if (!thread)
            return -ESRCH;
        if (thread->held) {
            thread->injecting = false;
            return thread->status;
        }
        if (deadline_us >= 0 && now_us() >= deadline_us)
            return 0;
        serve_stops(deadline_us);
    }
}

/* Goes on from a stop that is not the awaited one. Only signals that stop, and faults, are not blocked. */
static int pass_over(pid_t tid, int how, int status)
{
    int signal = status >> 16 || WSTOPSIG(status) == SYSCALL_STOP ? 0 : WSTOPSIG(status);
    return signal && (signal < SIGSTOP || signal > SIGTTOU) ? -EFAULT : let_run(tid, how, signal);
}

static int aim(pid_t tid, struct user_regs_struct *registers, uint64_t pc)
{
    REG_PC(*registers) = pc;
    REG_CURRENT_CALL(*registers) = -1;
    REG_CALM_FLAGS(*registers);
    return ptrace(PTRACE_SETREGS, tid, 0, registers) ? -ESRCH : 0;
}

static int await_child(pid_t tid, struct injected_call *call)
{
    unsigned long child;
    struct thread *thread;
    if (ptrace(PTRACE_GETEVENTMSG, tid, 0, &child))
        return -ESRCH;
    call->child = child;
    while (!(thread = thread_find(child)) || !thread->held) {
        if (kill(child, 0))
            return -ESRCH;
        serve_stops(now_us() + 10000);
    }
    return 0;
}

static int follow_call(pid_t tid, struct injected_call *call)
{
    bool entered = false;
    int error = let_run(tid, PTRACE_SYSCALL, 0);
    while (!error) {
        int status = next_stop(tid, -1), event = status >> 16;
        if (status < 0)
            return status;
        if (WSTOPSIG(status) == SYSCALL_STOP) {
            if (entered)
                return 0;
            entered = true;
            if (call->follow == FOLLOW_NOT) {
                tracer_release(tid, true);
                return -ESRCH;
            }
            if (call->follow == FOLLOW_INTERRUPT)
                ptrace(PTRACE_INTERRUPT, tid, 0, 0);
        } else if (event == PTRACE_EVENT_FORK || event == PTRACE_EVENT_CLONE) {
            error = await_child(tid, call);
        }
        error = error ? error : pass_over(tid, PTRACE_SYSCALL, status);
    }
    return error;
}

int tracer_call(int tid, struct injected_call *call)
{
    struct user_regs_struct registers;
    unsigned long long *arguments[] = REG_CALL_ARGUMENTS(registers);
    if (ptrace(PTRACE_GETREGS, tid, 0, &registers))
        return -ESRCH;
    REG_NEXT_CALL(registers) = call->number;
    for (int i = 0; i < 6; i++)
        *arguments[i] = call->arguments[i];

    hold_newcomers = call->number == SYS_clone || call->number == CALL_CLONE3;
    int error = aim(tid, &registers, call->gadget);
    error = error ? error : follow_call(tid, call);
    hold_newcomers = false;
    if (error || ptrace(PTRACE_GETREGS, tid, 0, &registers))
        return error ? error : -ESRCH;
    call->result = REG_RESULT(registers);
    return 0;
}

/* The restorer's stack lies below its batch. */
int tracer_start_batch(int tid, uint64_t entry, uint64_t batch)
{
    struct user_regs_struct registers;
    if (ptrace(PTRACE_GETREGS, tid, 0, &registers))
        return -ESRCH;
    REG_SP(registers) = REG_FUNCTION_ARGUMENT(registers) = batch;
    int error = aim(tid, &registers, entry);
    return error ? error : let_run(tid, PTRACE_CONT, 0);
}

/* The thread is running, with an interrupt on its way. */
static int await_settled(pid_t tid)
{
    for (;;) {
        int status = next_stop(tid, -1);
        if (status < 0 || status >> 16 == PTRACE_EVENT_STOP)
            return status < 0 ? status : 0;
        ptrace(PTRACE_INTERRUPT, tid, 0, 0);
        int error = pass_over(tid, PTRACE_CONT, status);
        if (error)
            return error;
    }
}

int tracer_finish_batch(int tid, uint64_t batch)
{
    int64_t began = now_us();
    uint32_t done = 0;
    /* A process that has been killed cannot be read either; its end is about to be reported. */
    while (memory_transfer(tid, batch, &done, sizeof done, 0) != -EPERM && !done) {
        /* Looking less often as time passes adds at most an eighth to a long batch. */
        int status = next_stop(tid, now_us() + 10 + (now_us() - began) / 8);
        int error = status > 0 ? pass_over(tid, PTRACE_CONT, status) : status;
        if (error)
            return error;
    }
    struct thread *thread = thread_find(tid);
    if (thread && !thread->held)
        ptrace(PTRACE_INTERRUPT, tid, 0, 0);
    return await_settled(tid);
}

int tracer_settle(int tid)
{
    struct thread *thread = thread_find(tid);
    if (!thread)
        return -ESRCH;
    if (thread->held && thread->settled && !thread->injecting)
        return 0;
    ptrace(PTRACE_INTERRUPT, tid, 0, 0);
    int error = thread->held && !thread->injecting ? let_run(tid, PTRACE_CONT, 0) : 0;
    return error ? error : await_settled(tid);
}
