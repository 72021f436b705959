/* The seccomp filter that chooses which calls stop. A stop carries the kind of event that it will post. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include "arch_i386.h"
#include "tracer/internal.h"

#define PRCTL_SET_MEMORY_MERGE 67
#define ADVICE_GUARD_INSTALL 102
#define IOCTL_NEW_USERFAULTFD 0xaa00 /* On /dev/userfaultfd. */

#define ALLOW SECCOMP_RET_ALLOW
#define STOP(kind) (SECCOMP_RET_TRACE | (kind))
#define RETURN(action) BPF_STMT(BPF_RET | BPF_K, action)
#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define UNLESS(test, value, skip) BPF_JUMP(BPF_JMP | (test) | BPF_K, value, 0, skip)
#define WHEN(value, action) UNLESS(BPF_JEQ, value, 1), RETURN(action)
#define WHEN_FLAG(call, argument, flag, action)                                                              \
    UNLESS(BPF_JEQ, call, 4), LOAD(args[argument]), UNLESS(BPF_JSET, flag, 1), RETURN(action), RETURN(ALLOW)

/* The two jumps lead to the parts for the other ABIs. */
enum { TO_32_BIT = 2, TO_X32 = 5 };
static const struct sock_filter preamble[] = {
    LOAD(arch),
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ARCH_AUDIT, 1, 0),
    [TO_32_BIT] = BPF_STMT(BPF_JMP | BPF_JA, 0),
    LOAD(nr),
    UNLESS(BPF_JSET, X32_CALL_BIT, 1),
    [TO_X32] = BPF_STMT(BPF_JMP | BPF_JA, 0),
};

static const struct sock_filter no_io_uring[] = {
    WHEN(CALL_IO_URING_SETUP, SECCOMP_RET_ERRNO | ENOSYS),
};

/* Other parts look at ioctl too, so this one leaves the call's number loaded for them. */
static const struct sock_filter own_userfaultfd[] = {
    WHEN(SYS_userfaultfd, STOP(EVENT_USERFAULTFD)),
    UNLESS(BPF_JEQ, SYS_ioctl, 4),
    LOAD(args[1]),
    WHEN(IOCTL_NEW_USERFAULTFD, STOP(EVENT_USERFAULTFD)),
    LOAD(nr),
};

static const struct sock_filter mapping_calls[] = {
    WHEN(SYS_mmap, STOP(EVENT_MMAP)),
    WHEN(SYS_munmap, STOP(EVENT_MUNMAP)),
    WHEN(SYS_brk, STOP(EVENT_BRK)),
    WHEN(SYS_mremap, STOP(EVENT_MREMAP)),
    WHEN(SYS_mprotect, STOP(EVENT_MPROTECT)),
    WHEN(SYS_mlock, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_mlock2, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_munlock, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_munlockall, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_shmat, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_shmdt, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_remap_file_pages, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_pkey_mprotect, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_io_setup, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_io_destroy, STOP(EVENT_RARE_CALL)),
    WHEN(CALL_MSEAL, STOP(EVENT_RARE_CALL)),
    WHEN(CALL_MAP_SHADOW_STACK, STOP(EVENT_RARE_CALL)),
    WHEN(CALL_PROCESS_MADVISE, STOP(EVENT_RARE_CALL)),
    WHEN(SYS_mlockall, STOP(EVENT_MAPPING_POLICY)),

    WHEN(SYS_rt_sigtimedwait, STOP(STOP_SIGNAL_WAIT)),

    /* With TCP Fast Open, a send connects. */
    WHEN(SYS_connect, STOP(STOP_CONNECT)),
    WHEN_FLAG(SYS_sendto, 3, MSG_FASTOPEN, STOP(STOP_FAST_OPEN)),
    WHEN_FLAG(SYS_sendmsg, 2, MSG_FASTOPEN, STOP(STOP_FAST_OPEN)),

    UNLESS(BPF_JEQ, SYS_setsockopt, 10),
    LOAD(args[2]),
    WHEN(IP_MULTICAST_IF, STOP(STOP_SOCKET_OPTION)),
    WHEN(SO_ATTACH_REUSEPORT_CBPF, STOP(STOP_SOCKET_OPTION)),
    WHEN(SO_ATTACH_REUSEPORT_EBPF, STOP(STOP_SOCKET_OPTION)),
    WHEN(SO_DETACH_REUSEPORT_BPF, STOP(STOP_SOCKET_OPTION)),
    RETURN(ALLOW),

    UNLESS(BPF_JEQ, SYS_prctl, 6),
    LOAD(args[0]),
    WHEN(PRCTL_SET_MEMORY_MERGE, STOP(EVENT_MAPPING_POLICY)),
    WHEN(PR_SET_PTRACER, STOP(EVENT_PTRACER)),
    RETURN(ALLOW),

    /* Allocators give pages back all the time; only advice that sets a flag or a guard is worth a stop. */
    UNLESS(BPF_JEQ, SYS_madvise, 14),
    LOAD(args[2]),
    WHEN(ADVICE_GUARD_INSTALL, STOP(EVENT_MADVISE)),
    WHEN(MADV_WILLNEED, ALLOW),
    WHEN(MADV_DONTNEED, ALLOW),
    WHEN(MADV_FREE, ALLOW),
    WHEN(MADV_REMOVE, ALLOW),
    UNLESS(BPF_JGT, MADV_KEEPONFORK, 1),
    RETURN(ALLOW),
    RETURN(STOP(EVENT_MADVISE)),
};

static const struct sock_filter the_rest[] = {RETURN(ALLOW)};

/* Expects the call's native number in the accumulator. */
static struct sock_filter *add_rules(void *program, bool intercept, bool deny_io_uring)
{
    char *end = program;
    end = mempcpy(end, no_io_uring, deny_io_uring ? sizeof no_io_uring : 0);
    end = mempcpy(end, own_userfaultfd, intercept ? sizeof own_userfaultfd : 0);
    end += intercept ? file_calls_filter(end) : 0;
    end = mempcpy(end, mapping_calls, intercept ? sizeof mapping_calls : 0);
    return mempcpy(end, the_rest, sizeof the_rest);
}

static void aim_jump(struct sock_filter *jump, const struct sock_filter *target)
{
    jump->k = target - jump - 1;
}

/*
 * The other ABIs get a copy of the rules that keeps the translated number in the index register. Native calls
 * must not pass that: the kernel would no longer see which of them need no filter at all.
 */
int filter_build(void *program, int capacity, int intercept, int deny_io_uring)
{
    const struct sock_filter load_number = LOAD(nr);
    struct sock_filter *start = program, *end, *past_x32;
    size_t rules = sizeof no_io_uring + sizeof mapping_calls + sizeof the_rest + sizeof own_userfaultfd +
                   FILE_CALLS_FILTER_SIZE;
    if ((size_t)capacity < sizeof preamble + 2 * rules + FOREIGN_FILTER_SIZE)
        return -ENOSPC;
    if (!intercept && !deny_io_uring)
        return 0;
    end = add_rules(mempcpy(start, preamble, sizeof preamble), intercept, deny_io_uring);
    aim_jump(start + TO_32_BIT, end);
    past_x32 = translate_32_bit(end);
    *past_x32 = (struct sock_filter)BPF_STMT(BPF_JMP | BPF_JA, 0);
    aim_jump(start + TO_X32, past_x32 + 1);
    end = translate_x32(past_x32 + 1);
    aim_jump(past_x32, end);
    *end++ = (struct sock_filter)BPF_STMT(BPF_MISC | BPF_TAX, 0);
    struct sock_filter *rule = end;
    for (end = add_rules(end, intercept, deny_io_uring); rule < end; rule++)
        if (!memcmp(rule, &load_number, sizeof *rule))
            *rule = (struct sock_filter)BPF_STMT(BPF_MISC | BPF_TXA, 0);
    return (end - start) * sizeof *end;
}
