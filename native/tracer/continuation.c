/*
 * Keeps a ptrace stop from showing in the call that it interrupted.
 *
 * To the kernel a stop is like a signal: calls fail with EINTR, return what they have so far, or start their
 * timeout again. So the thread makes further calls, called steps, under the tracer's eyes. Whenever it is
 * stopped in between, its registers are those of the interrupted call, so a save or a signal handler meets
 * nothing unusual.
 *
 * What the steps need beyond that is noted in two registers that any call destroys. The note thus goes
 * with a save, and can never be taken for that of a later call.
 */
#include <poll.h>
#include <stdio.h>
#include <string.h>

#include "tracer/continuation.h"

/* A stop of the seccomp filter may use up the interrupt. */
#define INTERRUPT_AGAIN_US 10000

static int64_t next_timeout_us = INT64_MAX;

static bool has_note(const struct user_regs_struct *registers)
{
    return REG_NOTE_MARK(*registers) >> 32 == NOTE_MARK;
}

static void make_note(struct thread *thread, struct user_regs_struct *registers)
{
    unsigned long long *arguments[] = REG_CALL_ARGUMENTS(*registers);
    bool same = REG_CURRENT_CALL(*registers) == SYS_recvmsg && *arguments[1] == thread->message_at;
    REG_NOTE_MARK(*registers) = (uint64_t)NOTE_MARK << 32 | (same ? thread->control_size : 0);
    REG_NOTE_SINCE(*registers) = now_us();
}

/* The calls of another ABI have other numbers. And at the start of a handler, the thread is in no call. */
static bool is_native_call(pid_t tid, const struct user_regs_struct *registers)
{
    long code = ptrace(PTRACE_PEEKTEXT, tid, REG_PC(*registers) - ARCH_SYSCALL_SIZE, 0);
    return ARCH_IS_NATIVE_CALL(*registers, code);
}

static uint64_t scratch_address(const struct user_regs_struct *registers)
{
    return (REG_SP(*registers) - ARCH_RED_ZONE - sizeof(struct scratch)) & -16UL;
}

static bool is_interruption(long result)
{
    return result == -EINTR || (result <= -ERESTARTSYS && result >= -ERESTART_RESTARTBLOCK);
}

/* Fills in the rest of `plan`, and returns whether the call in these registers needs a step. */
static bool make_plan(struct plan *plan, struct user_regs_struct *registers)
{
    unsigned long long *arguments[] = REG_CALL_ARGUMENTS(*registers);
    plan->number = REG_CURRENT_CALL(*registers);
    plan->done = REG_RESULT(*registers);
    if (plan->number < 0 || (plan->done <= 0 && plan->done != -ERESTARTSYS && plan->done != -ERESTARTNOHAND))
        return false;
    for (int i = 0; i < 6; i++)
        plan->arguments[i] = *arguments[i];
    plan->control_size = has_note(registers) ? REG_NOTE_MARK(*registers) : 0;
    plan->scratch_at = scratch_address(registers);
    *plan->step = (struct step){0};
    return (plan->done > 0 ? plan_rest : plan_wait)(plan) && is_native_call(plan->thread->tid, registers);
}

static bool needs_step(struct thread *thread, struct user_regs_struct *registers)
{
    return make_plan(&(struct plan){thread, .step = &(struct step){0}}, registers);
}

/* The kernel overwrites the size of a recvmsg's control buffer as the call returns, so it is read before. */
void before_interrupt(struct thread *thread)
{
    char text[160];
    long number;
    uint64_t address;
    struct msghdr message;
    if (read_proc(thread->tid, "syscall", text, sizeof text) || sscanf(text, "%ld %*x %lx", &number, &address) != 2)
        return;
    if (number == SYS_recvmsg && !thread->continuation.active &&
        memory_transfer(thread->tid, address, &message, sizeof message, 0) == sizeof message && message.msg_controllen)
        thread->message_at = address, thread->control_size = message.msg_controllen;
}

/* An interrupted recvmmsg leaves its error code on the socket, for the next call to find. */
static void clear_leftover_error(struct thread *thread, struct user_regs_struct *registers)
{
    unsigned long long *arguments[] = REG_CALL_ARGUMENTS(*registers);
    long done = REG_RESULT(*registers);
    if (REG_CURRENT_CALL(*registers) == SYS_recvmmsg && done > 0 && done < (uint32_t)*arguments[2])
        take_socket_error(thread, *arguments[0]);
}

void mend_interrupted_call(struct thread *thread)
{
    struct user_regs_struct registers;
    if (ptrace(PTRACE_GETREGS, thread->tid, 0, &registers) || (long)REG_CURRENT_CALL(registers) < 0)
        return;
    long number = REG_CURRENT_CALL(registers), result = REG_RESULT(registers);
    bool foreign = (result == -EINTR || result == -ERESTART_RESTARTBLOCK) && !is_native_call(thread->tid, &registers);
    if (result == -ERESTART_RESTARTBLOCK && number != (foreign ? FOREIGN_RESTART : SYS_restart_syscall))
        tracer_note_restarted_call(thread->tid, REG_PC(registers), number);

    /* EINTR says that nothing was done, but for close. A handler that runs turns this code back into it. */
    bool restarts = result == -EINTR && number != (foreign ? FOREIGN_CLOSE : SYS_close);
    if (restarts)
        REG_RESULT(registers) = -ERESTARTNOHAND;
    struct user_regs_struct noted = registers;
    if (!has_note(&noted))
        make_note(thread, &noted);
    thread->message_at = 0;
    if (needs_step(thread, &noted)) {
        clear_leftover_error(thread, &noted);
        ptrace(PTRACE_SETREGS, thread->tid, 0, &noted);
    } else if (restarts) {
        ptrace(PTRACE_SETREGS, thread->tid, 0, &registers);
    }
}

bool continuation_is_due(struct thread *thread)
{
    struct user_regs_struct registers;
    return !ptrace(PTRACE_GETREGS, thread->tid, 0, &registers) && needs_step(thread, &registers);
}

/* A step that has nothing to return takes the socket's error, which belongs to the program's next call. */
static void poll_first(struct plan *plan)
{
    memcpy(&plan->scratch, &(struct pollfd){plan->arguments[0], plan->awaits, 0}, sizeof(struct pollfd));
    plan->uses_scratch = true;
    plan->step->kind = STEP_POLL;
    plan->number = SYS_poll;
    plan->arguments[0] = plan->scratch_at, plan->arguments[1] = 1, plan->arguments[2] = -1;
}

static bool start_step(struct thread *thread, struct user_regs_struct registers, bool polled, bool top_up)
{
    struct continuation *continuation = &thread->continuation;
    struct plan plan = {thread, .step = &continuation->step, .top_up = top_up};
    unsigned long long *arguments[] = REG_CALL_ARGUMENTS(registers);
    if (!make_plan(&plan, &registers))
        return false;
    if (!has_note(&registers))
        make_note(thread, &registers);
    if (plan.awaits && !polled && !has_own_filter(thread->tid))
        poll_first(&plan);
    /* This is where a signal's frame would go. */
    if (plan.uses_scratch && memory_transfer(thread->tid, plan.scratch_at, &plan.scratch, sizeof plan.scratch, 1) < 0)
        return false;
    continuation->interrupted = registers;
    continuation->entered = false;
    continuation->ends_at_us =
        plan.step->timeout_us == NO_TIMEOUT ? INT64_MAX : (int64_t)REG_NOTE_SINCE(registers) + plan.step->timeout_us;
    for (int i = 0; i < 6; i++)
        *arguments[i] = plan.arguments[i];
    REG_NEXT_CALL(registers) = plan.number;
    REG_CURRENT_CALL(registers) = -1;
    REG_PC(registers) -= ARCH_SYSCALL_SIZE;
    return continuation->active = !ptrace(PTRACE_SETREGS, thread->tid, 0, &registers);
}

void continuation_start(struct thread *thread)
{
    struct user_regs_struct registers;
    if (!ptrace(PTRACE_GETREGS, thread->tid, 0, &registers))
        start_step(thread, registers, false, false);
}

void continuation_pause(struct thread *thread)
{
    ptrace(PTRACE_SETREGS, thread->tid, 0, &thread->continuation.interrupted);
    thread->continuation.active = false;
}

/* Puts what a step has moved where the program's own call would have. */
static void count_progress(struct thread *thread, long more)
{
    struct continuation *continuation = &thread->continuation;
    const struct step *step = &continuation->step;
    const size_t from = offsetof(struct msghdr, msg_controllen), size = sizeof(size_t) + sizeof(int);
    struct msghdr received;
    uint32_t length;
    if (step->message_at &&
        memory_transfer(thread->tid, scratch_address(&continuation->interrupted), &received, sizeof received, 0) > 0 &&
        received.msg_control)
        memory_transfer(thread->tid, step->message_at + from, (char *)&received + from, size, 1);
    if (!step->length_at)
        REG_RESULT(continuation->interrupted) += more;
    else if (memory_transfer(thread->tid, step->length_at, &length, sizeof length, 0) > 0)
        memory_transfer(thread->tid, step->length_at, &(uint32_t){length + more}, sizeof length, 1);
    if (step->timeout_restarts)
        REG_NOTE_SINCE(continuation->interrupted) = now_us();
}

static bool was_reset(struct thread *thread)
{
    struct pollfd polled;
    uint64_t address = scratch_address(&thread->continuation.interrupted);
    return memory_transfer(thread->tid, address, &polled, sizeof polled, 0) < 0 ||
           (polled.revents & (POLLERR | POLLHUP)) == (POLLERR | POLLHUP);
}

/* Returns whether the call goes on. */
static bool take_result(struct thread *thread, long result)
{
    struct continuation *continuation = &thread->continuation;
    const struct step *step = &continuation->step;
    struct user_regs_struct *registers = &continuation->interrupted;
    bool late = now_us() >= continuation->ends_at_us;
    if (step->kind == STEP_AGAIN) {
        /* For a connection that is under way, connect has another word than for one that it began. */
        bool expired = (is_interruption(result) && late) || (result == -EALREADY && step->expired == -EINPROGRESS);
        bool advanced = result > 0 && result > (long)REG_RESULT(*registers);
        if (expired || !is_interruption(result))
            REG_RESULT(*registers) = expired ? step->expired : result;
        return !late && (is_interruption(result) || advanced);
    }
    if (step->kind == STEP_POLL && result > 0)
        return !was_reset(thread);
    if (result <= 0)
        return is_interruption(result) && !late;
    count_progress(thread, result);
    return !late || step->timeout_restarts;
}

void continuation_on_stop(struct thread *thread)
{
    struct continuation *continuation = &thread->continuation;
    struct user_regs_struct registers, *interrupted = &continuation->interrupted;
    if (!continuation->entered) {
        continuation->entered = true;
        if (continuation->ends_at_us < next_timeout_us)
            next_timeout_us = continuation->ends_at_us;
        return;
    }
    long result = ptrace(PTRACE_GETREGS, thread->tid, 0, &registers) ? 0 : REG_RESULT(registers);
    enum step_kind kind = continuation->step.kind;
    bool more = take_result(thread, result);
    continuation_pause(thread);
    if (result > 0 && kind != STEP_POLL && needs_step(thread, interrupted))
        clear_leftover_error(thread, interrupted);
    if (more && !thread->wanted)
        start_step(thread, *interrupted, kind == STEP_POLL && result > 0, kind == STEP_REST && result > 0);
}

int64_t end_late_steps(void)
{
    int64_t now = now_us();
    if (now < next_timeout_us)
        return next_timeout_us;
    next_timeout_us = INT64_MAX;
    FOR_EACH_THREAD (thread) {
        const struct continuation *continuation = &thread->continuation;
        if (!continuation->active || !continuation->entered)
            continue;
        bool late = continuation->ends_at_us <= now;
        int64_t next = late ? now + INTERRUPT_AGAIN_US : continuation->ends_at_us;
        if (late)
            ptrace(PTRACE_INTERRUPT, thread->tid, 0, 0);
        next_timeout_us = next < next_timeout_us ? next : next_timeout_us;
    }
    return next_timeout_us;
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
