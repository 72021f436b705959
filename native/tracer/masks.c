/*
 * Keeps the signal mask of a call such as sigsuspend in force while that call starts again.
 *
 * The kernel goes back to the thread's own mask in between, which would let in what the call keeps out.
 * So the thread has both masks until it has entered the call, or stops for another reason.
 */
#include "tracer/internal.h"

static uint64_t word_at(pid_t tid, uint64_t address)
{
    uint64_t word;
    return address && memory_transfer(tid, address, &word, sizeof word, 0) == sizeof word ? word : 0;
}

static uint64_t mask_of_call(pid_t tid, struct user_regs_struct *registers)
{
    unsigned long long *arguments[] = REG_CALL_ARGUMENTS(*registers);
    switch (REG_CURRENT_CALL(*registers)) {
    case SYS_rt_sigsuspend:
        return word_at(tid, *arguments[0]);
    case SYS_ppoll:
        return word_at(tid, *arguments[3]);
    case SYS_epoll_pwait:
    case CALL_EPOLL_PWAIT2:
        return word_at(tid, *arguments[4]);
    case SYS_pselect6:
    case CALL_IO_PGETEVENTS:
        return word_at(tid, word_at(tid, *arguments[5]));
    default:
        return 0;
    }
}

void mask_until_restart(struct thread *thread)
{
    struct user_regs_struct registers;
    if (ptrace(PTRACE_GETREGS, thread->tid, 0, &registers) || (long)REG_RESULT(registers) != -ERESTARTNOHAND)
        return;
    uint64_t mask = mask_of_call(thread->tid, &registers);
    if (!mask || ptrace(PTRACE_GETSIGMASK, thread->tid, sizeof mask, &thread->own_mask))
        return;
    mask |= thread->own_mask;
    thread->masked = mask != thread->own_mask && !ptrace(PTRACE_SETSIGMASK, thread->tid, sizeof mask, &mask);
}

void unmask(struct thread *thread)
{
    ptrace(PTRACE_SETSIGMASK, thread->tid, sizeof thread->own_mask, &thread->own_mask);
    thread->masked = false;
}
