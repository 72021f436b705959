/* What Python's library has no call for. */
#include <sys/uio.h>

#include "tracer/internal.h"

long local_syscall(long number, long a, long b, long c, long d, long e, long f)
{
    return raw_syscall(number, a, b, c, d, e, f);
}

long memory_transfer(int pid, uint64_t address, void *bytes, uint64_t size, int write)
{
    struct iovec here = {bytes, size}, there = {(void *)address, size};
    long done = (write ? process_vm_writev : process_vm_readv)(pid, &here, 1, &there, 1, 0);
    return done < 0 ? -errno : done;
}

void cpu_identify(uint32_t leaf, uint32_t subleaf, uint32_t *words)
{
    arch_identify(leaf, subleaf, words);
}
