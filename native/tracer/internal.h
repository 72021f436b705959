/* Shared between the files of the tracer. */
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "arch.h"
#include "tracer/api.h"

#define SYSCALL_STOP (SIGTRAP | 0x80)
#define ERESTARTSYS 512
#define ERESTARTNOHAND 514
#define ERESTART_RESTARTBLOCK 516

/* Newer than some headers; the same on every architecture. */
#define CALL_IO_PGETEVENTS 333
#define CALL_IO_URING_SETUP 425
#define CALL_PIDFD_OPEN 434
#define CALL_CLONE3 435
#define CALL_CLOSE_RANGE 436
#define CALL_PIDFD_GETFD 438
#define CALL_PROCESS_MADVISE 440
#define CALL_EPOLL_PWAIT2 441
#define CALL_MAP_SHADOW_STACK 453
#define CALL_MSEAL 462

enum step_kind {
    STEP_AGAIN, /* The same call once more. */
    STEP_POLL,  /* Waits until the next piece can be moved. */
    STEP_REST,  /* Moves the next piece. */
};

/* A call that a thread makes so that an interrupted one goes on. */
struct step {
    enum step_kind kind;
    int64_t timeout_us;
    bool timeout_restarts; /* With each piece. */
    long expired;          /* What the call returns after the timeout, if it has done nothing. */
    uint64_t length_at;    /* Where bytes are counted, if the call itself counts messages. */
    uint64_t message_at;   /* The struct msghdr that gets the step's control data. */
};

struct continuation {
    bool active, entered;
    struct step step;
    int64_t ends_at_us;
    struct user_regs_struct interrupted;
};

struct thread {
    struct thread *next;
    pid_t tid, pid; /* pid is 0 until it is needed. */
    bool attached;
    bool wanted;    /* To be held at the next chance. */
    bool held;      /* In a ptrace stop that only Python ends. */
    bool settled;   /* Its last stop was PTRACE_EVENT_STOP. */
    bool stopped;   /* Its process is stopped by a signal. */
    bool injecting; /* Its stops are left in `status` for the injector. */
    bool masked;    /* It blocks more than `own_mask` until its next stop. */
    bool awaits_signal; /* In a sigtimedwait that may take a watched one. */
    bool parked;
    int parked_signal;
    uint64_t withheld; /* Signals from outside that its process is still owed. */
    int status;
    uint64_t stops;
    struct tracer_event call; /* The mapping call that it is in, if kind is not 0. */
    struct tracer_event file_call; /* What it is parked for, if kind is not 0. The result is the number. */
    uint64_t own_mask;
    uint64_t restarted_pc;
    long restarted_call;
    uint64_t message_at; /* Of the recvmsg that it was in just before an interrupt. */
    uint32_t control_size;
    struct continuation continuation;
};

static inline int64_t now_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/* Stops of the filter that are dealt with in C. Their numbers lie above those of the events. */
enum { STOP_CONNECT = 200, STOP_FAST_OPEN, STOP_SOCKET_OPTION, STOP_SIGNAL_WAIT };

/* connects.c */
extern bool connects_are_counted;
void note_connect(pid_t tid, uint64_t address, uint32_t size);

/* socket_options.c */
void note_setsockopt(pid_t tid, const uint64_t *arguments);

/* events.c */
extern bool python_needed;
void post(const struct tracer_event *event);

/* threads.c */
struct thread *thread_find(pid_t tid);
struct thread *thread_get(pid_t tid);
struct thread *thread_after(const struct thread *thread);
#define FOR_EACH_THREAD(name) for (struct thread *name = thread_after(NULL); name; name = thread_after(name))
void thread_forget(pid_t tid);
pid_t thread_process(struct thread *thread);
int read_proc(pid_t tid, const char *name, char *text, size_t size);

/* stops.c */
extern bool hold_newcomers;
/* Makes the next tracer_serve wait awake at first, however long Python takes until then. */
void expect_stop(void);
/* Handles the stops that have happened; if there are none, waits for one until the deadline (-1: never). */
void serve_stops(int64_t deadline_us);
/* Ends a stop for a signal, and delivers this one, or none. */
void resume_from_signal(struct thread *thread, int signal);

/* signals.c */
bool signal_is_watched(struct thread *thread, int signal);
bool signal_may_park(struct thread *thread);
void signal_withhold(struct thread *thread, int signal);
/* Whether sigtimedwait with the set at this address may take a watched signal. */
bool signal_set_is_watched(pid_t tid, uint64_t address);
/* At the exit of a call: if that is sigtimedwait with a watched signal, withholds and returns that. */
int signal_take_back(struct thread *thread);

/* file_calls.c */
#define FILE_CALLS_FILTER_SIZE 2048 /* At most. */
size_t file_calls_filter(void *program);
/* Returns whether Python needs to hear of the call. */
bool file_call_decode(pid_t tid, int number, const uint64_t *arguments, struct file_call *call);
void file_call_postpone(struct thread *thread);

/* continuation.c */
void before_interrupt(struct thread *thread);
void mend_interrupted_call(struct thread *thread);
bool continuation_is_due(struct thread *thread);
/* If the thread's call needs a step, sets it up to make that. */
void continuation_start(struct thread *thread);
/* Goes back to the registers of the interrupted call. */
void continuation_pause(struct thread *thread);
/* For the entry and the exit of a step. */
void continuation_on_stop(struct thread *thread);
/* Interrupts the steps whose call has timed out. Returns when the next one does. */
int64_t end_late_steps(void);

/* foreign.c */
#define FOREIGN_FILTER_SIZE 4096 /* At most. */
struct sock_filter;
/* Each leaves the native number of the call in the accumulator. They return the end of what they wrote. */
struct sock_filter *translate_32_bit(struct sock_filter *program);
struct sock_filter *translate_x32(struct sock_filter *program);
/* Returns the call's native number. If it is of another ABI, `call` is changed to fit that. */
int native_call(const struct __ptrace_syscall_info *info, struct tracer_event *call);

/* masks.c */
void mask_until_restart(struct thread *thread);
void unmask(struct thread *thread);
