/*
 * The calls that change files, for the undo record: which of them stop, and what each is about to do.
 *
 * write does not stop. So the call that makes writing possible counts as the change: opening the file, or
 * whatever lets a description that could only append write elsewhere.
 */
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "tracer/internal.h"

#define CALL_OPENAT2 437
#define CALL_FCHMODAT2 452
#define CALL_SETXATTRAT 463
#define CALL_REMOVEXATTRAT 466
#define WRITE_NO_APPEND 0x20
#define RESOLVE_BELOW_DIRECTORY 0x10
#define MAY_CHANGE (O_ACCMODE | O_CREAT | O_TRUNC)

/* Arguments count from 1, so that 0 means none. Without a path, the call is about the descriptor. */
struct shape {
    int number;
    uint8_t action, directory, path, flags;
    bool follows; /* A symbolic link at the end of the path, unless the flags say otherwise. */
    uint8_t other_directory, other_path;
    /* If `tested` names an argument, the call stops only if that has one of these bits, or this value. */
    uint8_t tested;
    uint32_t any_of, equals;
};

#define AT(call, what, ...) {call, what, .directory = 1, .path = 2, __VA_ARGS__}
#define NAMED(call, what, ...) {call, what, .path = 1, __VA_ARGS__}
#define OPENED(call, what, ...) {call, what, .directory = 1, .follows = true, __VA_ARGS__}

static const struct shape shapes[] = {
    AT(SYS_openat, FILE_OPEN, .flags = 3, .tested = 3, .any_of = MAY_CHANGE),
    NAMED(SYS_open, FILE_OPEN, .flags = 2, .tested = 2, .any_of = MAY_CHANGE),
    NAMED(SYS_creat, FILE_OPEN),
    AT(CALL_OPENAT2, FILE_OPEN),
    {SYS_open_by_handle_at, FILE_UNKNOWN, .tested = 3, .any_of = MAY_CHANGE},

    NAMED(SYS_mkdir, FILE_CREATE),
    AT(SYS_mkdirat, FILE_CREATE),
    NAMED(SYS_mknod, FILE_CREATE),
    AT(SYS_mknodat, FILE_CREATE),
    {SYS_symlink, FILE_CREATE, .path = 2},
    {SYS_symlinkat, FILE_CREATE, .directory = 2, .path = 3},
    {SYS_bind, FILE_CREATE, .path = 2},
    NAMED(SYS_link, FILE_LINK, .other_path = 2),
    AT(SYS_linkat, FILE_LINK, .other_directory = 3, .other_path = 4, .flags = 5),

    NAMED(SYS_unlink, FILE_REMOVE),
    NAMED(SYS_rmdir, FILE_REMOVE),
    AT(SYS_unlinkat, FILE_REMOVE),
    NAMED(SYS_rename, FILE_RENAME, .other_path = 2),
    AT(SYS_renameat, FILE_RENAME, .other_directory = 3, .other_path = 4),
    AT(SYS_renameat2, FILE_RENAME, .other_directory = 3, .other_path = 4, .flags = 5),

    NAMED(SYS_truncate, FILE_OVERWRITE, .follows = true),
    OPENED(SYS_ftruncate, FILE_OVERWRITE),
    OPENED(SYS_fallocate, FILE_OVERWRITE, .tested = 2, .any_of = ~FALLOC_FL_KEEP_SIZE),
    OPENED(SYS_pwritev2, FILE_OVERWRITE, .tested = 6, .any_of = WRITE_NO_APPEND),
    OPENED(SYS_fcntl, FILE_OVERWRITE, .tested = 2, .equals = F_SETFL),
    /* Every mmap stops anyway. */
    {SYS_mmap, FILE_OVERWRITE, .directory = 5, .follows = true},

    NAMED(SYS_chmod, FILE_ATTRIBUTES, .follows = true),
    OPENED(SYS_fchmod, FILE_ATTRIBUTES),
    AT(SYS_fchmodat, FILE_ATTRIBUTES, .follows = true),
    AT(CALL_FCHMODAT2, FILE_ATTRIBUTES, .follows = true, .flags = 4),
    NAMED(SYS_chown, FILE_ATTRIBUTES, .follows = true),
    NAMED(SYS_lchown, FILE_ATTRIBUTES),
    OPENED(SYS_fchown, FILE_ATTRIBUTES),
    AT(SYS_fchownat, FILE_ATTRIBUTES, .follows = true, .flags = 5),
    NAMED(SYS_utime, FILE_ATTRIBUTES, .follows = true),
    NAMED(SYS_utimes, FILE_ATTRIBUTES, .follows = true),
    AT(SYS_futimesat, FILE_ATTRIBUTES, .follows = true),
    AT(SYS_utimensat, FILE_ATTRIBUTES, .follows = true, .flags = 4),
    NAMED(SYS_setxattr, FILE_ATTRIBUTES, .follows = true),
    NAMED(SYS_lsetxattr, FILE_ATTRIBUTES),
    OPENED(SYS_fsetxattr, FILE_ATTRIBUTES),
    AT(CALL_SETXATTRAT, FILE_ATTRIBUTES, .follows = true, .flags = 3),
    NAMED(SYS_removexattr, FILE_ATTRIBUTES, .follows = true),
    NAMED(SYS_lremovexattr, FILE_ATTRIBUTES),
    OPENED(SYS_fremovexattr, FILE_ATTRIBUTES),
    AT(CALL_REMOVEXATTRAT, FILE_ATTRIBUTES, .follows = true, .flags = 3),

    OPENED(SYS_fsync, FILE_SYNC),
    OPENED(SYS_fdatasync, FILE_SYNC),
    {SYS_msync, FILE_SYNC, .tested = 3, .any_of = MS_SYNC},
    OPENED(SYS_listen, FILE_LISTEN),
    OPENED(SYS_ioctl, FILE_TERMINAL, .tested = 2, .equals = TIOCSCTTY),
};
#define SHAPES (sizeof shapes / sizeof *shapes)

static int wanted_stops;
static struct stat new_file;

void tracer_want_file_calls(int which)
{
    wanted_stops = which;
}

void tracer_skip_file(uint64_t device, uint64_t inode)
{
    new_file.st_dev = device;
    new_file.st_ino = inode;
}

#define ARGUMENT(n) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * ((n) - 1))
#define EMIT(...) (*end++ = (struct sock_filter)__VA_ARGS__)

/* Expects the call's number in the accumulator, and leaves it there for the calls that it lets pass. */
size_t file_calls_filter(void *program)
{
    struct sock_filter *start = program, *end = start;
    for (const struct shape *shape = shapes; shape < shapes + SHAPES; shape++) {
        /* Servers make each connection non-blocking, and that is not how a program stops appending. */
        bool sets_flags = shape->number == SYS_fcntl;
        if (shape->number == SYS_mmap)
            continue;
        EMIT(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, shape->number, 0, shape->tested ? 4 + 2 * sets_flags : 1));
        if (shape->tested) {
            EMIT(ARGUMENT(shape->tested));
            EMIT(BPF_JUMP(BPF_JMP | (shape->any_of ? BPF_JSET : BPF_JEQ) | BPF_K, shape->any_of | shape->equals, 0,
                          1 + 2 * sets_flags));
        }
        if (sets_flags) {
            EMIT(ARGUMENT(3));
            EMIT(BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, O_APPEND | O_NONBLOCK, 1, 0));
        }
        EMIT(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRACE | EVENT_FILE_CALL));
        if (shape->tested)
            EMIT(BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)));
    }
    return (end - start) * sizeof *end;
}

/* Returns minus errno; the call itself fails for the same reason, unless that is EPERM. */
static int read_path(pid_t tid, uint64_t address, char *path)
{
    path[0] = 0;
    for (size_t done = 0, step = 256; address; step = FILE_PATH_SIZE - done) {
        long got = step ? memory_transfer(tid, address + done, path + done, step, 0) : -ENAMETOOLONG;
        if (got <= 0)
            return got ? got : -EFAULT;
        if (memchr(path + done, 0, got))
            break;
        done += got;
    }
    return 0;
}

static int read_socket_path(pid_t tid, uint64_t address, uint32_t size, char *path)
{
    struct sockaddr_un name = {0};
    long got = memory_transfer(tid, address, &name, size < sizeof name ? size : sizeof name, 0);
    if (got < 0 || name.sun_family != AF_UNIX || !name.sun_path[0])
        return got < 0 ? got : -EAFNOSUPPORT;
    *(char *)mempcpy(path, name.sun_path, sizeof name.sun_path) = 0;
    return 0;
}

static int read_open_flags(pid_t tid, int number, const uint64_t *arguments, struct file_call *call)
{
    uint64_t how[3];
    if (number == SYS_creat)
        call->flags = O_WRONLY | O_CREAT | O_TRUNC;
    if (number == CALL_OPENAT2) {
        long got = memory_transfer(tid, arguments[2], how, sizeof how, 0);
        if (got != sizeof how)
            return got < 0 ? got : -EFAULT;
        call->flags = how[0];
        call->rooted = how[2] & RESOLVE_BELOW_DIRECTORY;
    }
    call->follows = !(call->flags & O_NOFOLLOW) && (call->flags & (O_CREAT | O_EXCL)) != (O_CREAT | O_EXCL);
    return call->flags & MAY_CHANGE && !(call->flags & O_PATH) ? 0 : -EALREADY;
}

static bool appends(pid_t tid, int fd)
{
    char name[32], text[128], *flags;
    snprintf(name, sizeof name, "fdinfo/%d", fd);
    return !read_proc(tid, name, text, sizeof text) && (flags = strstr(text, "flags:")) &&
           strtol(flags + 6, NULL, 8) & O_APPEND;
}

static bool is_skipped(pid_t tid, int fd)
{
    char name[64];
    struct stat found;
    snprintf(name, sizeof name, "/proc/%d/fd/%d", tid, fd);
    return new_file.st_ino && !stat(name, &found) && found.st_ino == new_file.st_ino &&
           found.st_dev == new_file.st_dev;
}

/* Whether Python needs to hear of a call that names no path. Most are settled here, for speed. */
static bool matters_by_descriptor(pid_t tid, int number, const uint64_t *arguments, const struct file_call *call)
{
    if (call->action == FILE_SYNC)
        return wanted_stops & WANT_SYNCS;
    if (call->action != FILE_OVERWRITE && call->action != FILE_ATTRIBUTES)
        return true;
    if (!(wanted_stops & WANT_DESCRIPTORS))
        return false;
    if (number == SYS_mmap && (!(arguments[3] & MAP_SHARED) || arguments[3] & MAP_ANONYMOUS))
        return false;
    /* These change a file without making a page dirty. */
    if (number == SYS_ftruncate || number == SYS_fallocate)
        return true;
    /* The file of any other description was dealt with when it was opened. */
    return call->action == FILE_OVERWRITE ? appends(tid, call->directory) : !is_skipped(tid, call->directory);
}

bool file_call_decode(pid_t tid, int number, const uint64_t *arguments, struct file_call *call)
{
    const struct shape *shape = shapes;
    while (shape < shapes + SHAPES && shape->number != number)
        shape++;
    if (shape == shapes + SHAPES || !(wanted_stops & WANT_NAMES))
        return false;
    call->action = shape->action;
    call->directory = shape->directory ? (int)arguments[shape->directory - 1] : AT_FDCWD;
    call->other_directory = shape->other_directory ? (int)arguments[shape->other_directory - 1] : AT_FDCWD;
    call->flags = shape->flags ? (uint32_t)arguments[shape->flags - 1] : 0;
    call->follows = call->action == FILE_LINK ? call->flags & AT_SYMLINK_FOLLOW
                                              : shape->follows && !(call->flags & AT_SYMLINK_NOFOLLOW);
    call->rooted = false;
    call->path[0] = call->other_path[0] = 0;

    int error = call->action == FILE_OPEN ? read_open_flags(tid, number, arguments, call) : 0;
    if (number == SYS_bind)
        error = read_socket_path(tid, arguments[1], arguments[2], call->path);
    else if (shape->path && !error)
        error = read_path(tid, arguments[shape->path - 1], call->path);
    if (shape->other_path && !error)
        error = read_path(tid, arguments[shape->other_path - 1], call->other_path);
    if (error) {
        call->action = FILE_UNKNOWN;
        return error == -EPERM;
    }
    if (call->action == FILE_OPEN && !strcmp(call->path, "/dev/null"))
        return false;
    return call->path[0] || matters_by_descriptor(tid, number, arguments, call);
}

int tracer_file_call(int tid, struct file_call *call)
{
    struct thread *thread = thread_find(tid);
    if (!thread || !thread->parked || thread->file_call.kind != EVENT_FILE_CALL)
        return 0;
    if (file_call_decode(tid, thread->file_call.result, thread->file_call.arguments, call))
        return 1;
    tracer_allow_file_call(tid, false);
    return 0;
}

void tracer_allow_file_call(int tid, int follow)
{
    struct thread *thread = thread_find(tid);
    if (!thread || !thread->parked || thread->file_call.kind != EVENT_FILE_CALL)
        return;
    thread->file_call.kind = 0;
    if (follow && !thread->call.kind)
        thread->call = (struct tracer_event){EVENT_FILE_DONE, thread->pid, tid, 0, {0}};
    tracer_unpark(tid);
    expect_stop();
}

void tracer_finish_file_call(int tid)
{
    struct thread *thread = thread_find(tid);
    if (thread && thread->file_call.kind == EVENT_FILE_DONE)
        tracer_unpark(tid);
    expect_stop();
}

/* A call that has no record yet must not be made. The thread goes back to the instruction, and stops anew. */
void file_call_postpone(struct thread *thread)
{
    struct user_regs_struct registers;
    thread->file_call.kind = thread->call.kind = 0;
    if (ptrace(PTRACE_GETREGS, thread->tid, 0, &registers))
        return;
    REG_NEXT_CALL(registers) = REG_CURRENT_CALL(registers);
    REG_CURRENT_CALL(registers) = -1;
    REG_PC(registers) -= ARCH_SYSCALL_SIZE;
    ptrace(PTRACE_SETREGS, thread->tid, 0, &registers);
}
