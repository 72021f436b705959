/*
 * Keeps signals from outside away from the job until the supervisor knows whether they ask for a save.
 *
 * A thread that gets one is parked with it. If the thread has to move meanwhile, the signal is withheld
 * instead: taken from the thread, and sent again later if it turns out to be meant for the program.
 */
#include <signal.h>

#include "tracer/internal.h"

static uint64_t watched;
static pid_t init_pid;
static bool must_run;

static uint64_t bit(int signal)
{
    return signal ? 1ULL << (signal - 1) : 0;
}

void tracer_watch_signals(uint64_t signals, int visible_init)
{
    watched = signals;
    init_pid = visible_init;
}

int tracer_is_watched(int tid, int signal, int code, int sender)
{
    if (!(watched & bit(signal)))
        return false;
    /* A terminal that the job holds itself has a session of its own. */
    if (code == SI_KERNEL)
        return signal == SIGHUP && getsid(tid) == getsid(0);
    /* In a PID namespace, a sender outside has no ID. */
    return code == SI_USER && (init_pid ? sender != init_pid && !thread_find(sender) : !sender);
}

bool signal_is_watched(struct thread *thread, int signal)
{
    siginfo_t info;
    return watched & bit(signal) && !ptrace(PTRACE_GETSIGINFO, thread->tid, 0, &info) &&
           tracer_is_watched(thread->tid, signal, info.si_code, info.si_pid);
}

bool signal_may_park(struct thread *thread)
{
    return !must_run && !thread->wanted;
}

/* It is noted with the process, since the thread may end first. */
void signal_withhold(struct thread *thread, int signal)
{
    struct thread *leader = thread_find(thread_process(thread));
    (leader ? leader : thread)->withheld |= bit(signal);
    thread->parked_signal = 0;
}

bool signal_set_is_watched(pid_t tid, uint64_t address)
{
    uint64_t set;
    return memory_transfer(tid, address, &set, sizeof set, 0) == sizeof set && set & watched;
}

/* ptrace does not report a signal that a call takes. The call is left as if a stop had interrupted it. */
int signal_take_back(struct thread *thread)
{
    struct user_regs_struct registers;
    unsigned long long *arguments[] = REG_CALL_ARGUMENTS(registers);
    siginfo_t info;
    if (ptrace(PTRACE_GETREGS, thread->tid, 0, &registers) || REG_CURRENT_CALL(registers) != SYS_rt_sigtimedwait ||
        (long)REG_RESULT(registers) <= 0 ||
        memory_transfer(thread->tid, *arguments[1], &info, sizeof info, 0) != sizeof info ||
        !tracer_is_watched(thread->tid, info.si_signo, info.si_code, info.si_pid))
        return 0;
    REG_RESULT(registers) = -EINTR;
    ptrace(PTRACE_SETREGS, thread->tid, 0, &registers);
    signal_withhold(thread, info.si_signo);
    return info.si_signo;
}

void tracer_keep_running(int on)
{
    must_run = on;
    FOR_EACH_THREAD (thread)
        if (on && thread->parked && thread->parked_signal)
            tracer_unpark(thread->tid);
}

void tracer_deliver_signals(uint64_t signals)
{
    FOR_EACH_THREAD (thread) {
        int parked = thread->parked ? thread->parked_signal : 0;
        /* sigqueue tells this copy from a new signal, which would be kept back again. */
        for (int signal = 1; thread->withheld && signal < NSIG; signal++)
            if (thread->withheld & signals & bit(signal) && signal != parked)
                sigqueue(thread->tid, signal, (union sigval){0});
        thread->withheld = 0;
        if (parked) {
            thread->parked = false;
            thread->parked_signal = 0;
            resume_from_signal(thread, signals & bit(parked) ? parked : 0);
        }
    }
}

int tracer_keeps_signal(int pid, int signal)
{
    FOR_EACH_THREAD (thread) {
        uint64_t kept = thread->withheld | bit(thread->parked ? thread->parked_signal : 0);
        if (kept & bit(signal) && thread_process(thread) == pid)
            return true;
    }
    return false;
}
