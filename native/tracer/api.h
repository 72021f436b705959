/* What Python sees of the process side. Functions return 0 or a count, and minus errno on failure. */
#pragma once

#include <stdint.h>

/* Tracing. Only the thread that called tracer_open may use these. */

#define EVENT_MMAP 1
#define EVENT_MUNMAP 2
#define EVENT_BRK 3
#define EVENT_MREMAP 4
#define EVENT_MPROTECT 5
#define EVENT_MADVISE 6
#define EVENT_RARE_CALL 7      /* It changed regions in a way that only smaps can tell. */
#define EVENT_MAPPING_POLICY 8 /* It changed what later mappings will look like. */
#define EVENT_EXEC 9
#define EVENT_GONE 10        /* A process or a child ended; result is its wait status. */
#define EVENT_SIGNAL 11      /* A signal from outside the job, which is the result, is being kept back. */
#define EVENT_USERFAULTFD 12 /* A thread is parked on its way to make a userfaultfd of its own. */
#define EVENT_PTRACER 13     /* prctl(PR_SET_PTRACER) has returned. */
#define EVENT_FILE_CALL 20   /* A thread is parked on its way to change a file. */
#define EVENT_FILE_DONE 21   /* A followed file call has returned its result; the thread may be parked. */

struct tracer_event {
    int32_t kind;
    int32_t pid;
    int32_t tid;
    int64_t result;
    uint64_t arguments[6];
};

#define THREAD_UNKNOWN 0
#define THREAD_RUNNING 1
#define THREAD_HELD 2
#define THREAD_HELD_STOPPED 3 /* Held, and stopped by a signal as well. */

/* With `intercept`, threads stay attached when they are released. SIGCHLD must be blocked. */
int tracer_open(int intercept);
int tracer_attach(int tid);
/* Serves stops until an fd is readable, Python is needed or time is up. Returns a bit per readable fd. */
int tracer_serve(const int *fds, int count, int64_t timeout_us);
int tracer_take_events(struct tracer_event *events, int capacity);
void tracer_unpark(int tid);

int tracer_interrupt(int tid);
/* Returns how many interrupted threads are still not held, once none has been for so long. */
int tracer_await_holds(int64_t timeout_us);
int tracer_state(int tid);
/* How many of its stops have been seen. At each, the call that it was in before has ended. */
uint64_t tracer_stops(int tid);
void tracer_release(int tid, int for_good);
/* The call that restart_syscall stands for in a thread at `pc`, or -1 if it was never seen. */
long tracer_restarted_call(int tid, uint64_t pc);
void tracer_note_restarted_call(int tid, uint64_t pc, long number);

/* Signals from outside. The watched ones are kept back, and their threads parked, until they are delivered. */

void tracer_watch_signals(uint64_t signals, int visible_init);
/* Whether a signal with this si_code and si_pid would be kept back. */
int tracer_is_watched(int tid, int signal, int code, int sender);
/* While this is on, threads go on without their signals instead of being parked. */
void tracer_keep_running(int on);
int tracer_keeps_signal(int pid, int signal);
/* Delivers those of the kept signals that are in the set, and discards the others. */
void tracer_deliver_signals(uint64_t signals);

/* Calls that change files, and a few that tell what kind of program the job is. */

#define FILE_OPEN 1
#define FILE_CREATE 2
#define FILE_LINK 3
#define FILE_REMOVE 4
#define FILE_RENAME 5
#define FILE_OVERWRITE 6
#define FILE_ATTRIBUTES 7
#define FILE_UNKNOWN 8 /* It may change any file. */
#define FILE_SYNC 9
#define FILE_LISTEN 10
#define FILE_TERMINAL 11 /* It takes a controlling terminal. */

#define FILE_PATH_SIZE 4096

/* With an empty path, the call is about `directory` itself, which may be any descriptor. */
struct file_call {
    int32_t action;
    int32_t directory;
    int32_t other_directory;
    uint32_t flags;
    _Bool follows; /* A symbolic link at the end of `path`. */
    _Bool rooted;  /* `directory` stands for the root. */
    char path[FILE_PATH_SIZE];
    char other_path[FILE_PATH_SIZE];
};

#define WANT_NAMES 1
#define WANT_DESCRIPTORS 2 /* Also the calls that change an open file. */
#define WANT_SYNCS 4

void tracer_want_file_calls(int which);
/* No events for the attributes of this one file. Inode 0 is none. */
void tracer_skip_file(uint64_t device, uint64_t inode);
/* Returns 0 unless the thread still waits with a file call. One that was held meanwhile makes it again. */
int tracer_file_call(int tid, struct file_call *call);
/* With `follow`, EVENT_FILE_DONE comes, and the thread then waits for tracer_finish_file_call. */
void tracer_allow_file_call(int tid, int follow);
void tracer_finish_file_call(int tid);

/* Injection into held threads. The caller saves and restores registers and the signal mask. */

#define FOLLOW_TO_END 0
#define FOLLOW_INTERRUPT 1 /* Break the call off as soon as it waits. */
#define FOLLOW_NOT 2       /* Detach once the call has begun. */

struct injected_call {
    uint64_t gadget; /* The address of a system call instruction. */
    int64_t number;
    int64_t arguments[6];
    int32_t follow;
    int32_t child;  /* Out: the thread or process that it made, held. */
    int64_t result; /* Out. */
};

int tracer_call(int tid, struct injected_call *call);
int tracer_start_batch(int tid, uint64_t entry, uint64_t batch);
int tracer_finish_batch(int tid, uint64_t batch);
/* Brings the thread to the kind of stop from which the kernel restarts an interrupted call. */
int tracer_settle(int tid);

/* The job's seccomp filter, as struct sock_filter[]. Returns its size in bytes. */
int filter_build(void *program, int capacity, int intercept, int deny_io_uring);

/* How often the job has connected to a destination; -1 if that is not known. Any thread may ask. */
int64_t connects_count(char kind, const void *key, int size);
void connects_add(char kind, const void *key, int size);

/* What the job has set on a socket and no getsockopt shows; 0 if it has not, or was not intercepted. */
#define NOTE_MULTICAST_INTERFACE 1
#define NOTE_REUSEPORT_PROGRAM 2
int socket_note_get(uint64_t inode, int option);
void socket_note_set(uint64_t inode, int option, int value);

/* Starting init, and under it the program. */

#define SPAWN_IDS 1
#define SPAWN_MOUNTS 2
#define SPAWN_CLOCKS 3
#define SPAWN_INIT 4
#define SPAWN_FILTER 5
#define SPAWN_EXEC 6

struct spawn_request {
    uint64_t namespaces; /* CLONE_NEW* */
    const char *uid_map;
    const char *gid_map;
    const char *clock_offsets;
    const char *init_path;
    int callers_fds[2]; /* The other ends of channel_fd and report_fd. */
    int channel_fd;
    int lock_fd;
    int report_fd;  /* Gets {step, errno} on failure. The program waits for a byte on it. */
    int lowest_pid; /* Without a PID namespace: the least ID that the program should get. */
    /* Without a program, init keeps its capabilities for a restore. */
    const char *path;
    char **argv;
    char **envp;
    uint64_t signal_mask;
    uint64_t ignored_signals;
    void *filter;
    int filter_size;
};

int spawn_init(const struct spawn_request *request);
/* Makes processes that end at once, until `last` has been given out. */
void use_up_pids(int last);

/* Which pages exist, and which were written. */

#define SCAN_IOCTL 1   /* PAGEMAP_SCAN; else pagemap is read. */
#define SCAN_PROTECT 2 /* Write-protect what is reported. */
#define SCAN_SOFT_DIRTY 4
#define SCAN_GUARDS 8 /* The kernel can tell guard pages from swapped ones. */
#define SCAN_SHOWS_HOLES 16 /* It counts pages that have no page table as written. */
#define SCAN_PROBE_SWAPPED 32 /* Tell guard pages from swapped ones by reading them. */

struct scan_range {
    uint64_t start;
    uint64_t end;
    uint32_t file;    /* A private file mapping, where only copied pages count. */
    uint32_t tracked; /* Else every page counts as written. */
};

struct page_run {
    uint64_t start;
    uint64_t end;
    uint64_t written;
};

struct run_list {
    struct page_run *runs;
    uint64_t count;
    uint64_t capacity;
};

/* `memory_fd` is /proc/PID/mem if the process is frozen, and else -1. Only with it are the lists exact. */
int scan_pages(int pagemap_fd, int memory_fd, int flags, const struct scan_range *ranges, int count,
               struct run_list *pages, struct run_list *guards);
/* Adds the guard pages of ranges whose other pages do not matter. */
int scan_guards(int pagemap_fd, int flags, const struct scan_range *ranges, int count, struct run_list *guards);
/* Marks each range of which some part is not registered with a userfaultfd. Unless `userfaultfd` is -1, a
 * range that is registered with another one is the error EBUSY. */
int scan_unregistered(int pagemap_fd, int userfaultfd, const struct scan_range *ranges, int count,
                      uint8_t *unregistered);
/* Returns the SCAN_IOCTL and SCAN_GUARDS that this kernel has. */
int scan_features(int pagemap_fd);
/* The range is registered and has never been touched. */
int scan_shows_holes(int pagemap_fd, uint64_t start, uint64_t end);

/* For calls that Python's library lacks. */
long local_syscall(long number, long a, long b, long c, long d, long e, long f);
long memory_transfer(int pid, uint64_t address, void *bytes, uint64_t size, int write);
void cpu_identify(uint32_t leaf, uint32_t subleaf, uint32_t *words);
