/* System calls of the 32-bit ABI, from a 64-bit program. Pointers must be below 4 GiB. */
#pragma once

#include <errno.h>

static inline long call_32_bit(long number, long a, long b, long c, long d)
{
    __asm__ volatile("int $0x80"
                     : "+a"(number)
                     : "b"(a), "c"(b), "d"(c), "S"(d), "D"(0L)
                     : "r8", "r9", "r10", "r11", "memory");
    return number < 0 && number > -4096 ? (errno = -number, -1) : number;
}
