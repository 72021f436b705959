/*
 * The code that wpp injects into a process. It runs a list of system calls that Python wrote: at a save
 * they ask for what /proc does not show, and at a restore they turn a blank process into the saved one.
 *
 * It is copied to any address and uses no data of its own. It ends in pause() and not in a trap, since a
 * trap would reset the program's SIGTRAP handler. The tracer sees `done` and interrupts it.
 */
#include <asm/unistd.h>

#include "arch.h"

/* The layouts are written by wpp_user/linux/calls.py. */
struct call {
    uint32_t number;
    uint32_t may_fail;
    int64_t arguments[6];
    int64_t result;
};

struct batch {
    uint32_t done;
    uint32_t count; /* On return, how many calls were made before one failed. */
    struct call calls[];
};

ARCH_ENTRY_POINT void restorer_main(struct batch *batch)
{
    uint32_t made = 0;
    for (; made < batch->count; made++) {
        struct call *call = &batch->calls[made];
        const int64_t *a = call->arguments;
        call->result = raw_syscall(call->number, a[0], a[1], a[2], a[3], a[4], a[5]);
        if ((uint64_t)call->result > -4096UL && !call->may_fail)
            break;
    }
    batch->count = made;
    __atomic_store_n(&batch->done, 1, __ATOMIC_RELEASE);
    for (;;)
        raw_syscall(__NR_pause, 0, 0, 0, 0, 0, 0);
}
