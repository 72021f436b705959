/* All that the C knows about x86-64. */
#pragma once

#ifndef __x86_64__
#error "wpp supports x86-64 only"
#endif

#include <stddef.h>
#include <stdint.h>

#define ARCH_PAGE_SIZE 4096UL
#define ARCH_PAGE_TABLE_SPAN (512 * ARCH_PAGE_SIZE)

/* Processes */

#define ARCH_AUDIT 0xc000003eU
#define ARCH_SYSCALL_SIZE 2

/* Fields of struct user_regs_struct. */
#define REG_PC(r) ((r).rip)
#define REG_SP(r) ((r).rsp)
#define REG_RESULT(r) ((r).rax)
#define REG_NEXT_CALL(r) ((r).rax)
#define REG_CURRENT_CALL(r) ((r).orig_rax)
#define REG_FUNCTION_ARGUMENT(r) ((r).rdi)
#define REG_CALL_ARGUMENTS(r) {&(r).rdi, &(r).rsi, &(r).rdx, &(r).r10, &(r).r8, &(r).r9}
/* The program's trap, direction and alignment flags must not apply to injected code. */
#define REG_CALM_FLAGS(r) ((r).eflags &= ~0x40500ULL)
/* A system call overwrites these two, so they are free while it is interrupted. arch.py has the same. */
#define REG_NOTE_MARK(r) ((r).r11)
#define REG_NOTE_SINCE(r) ((r).rcx)
#define NOTE_MARK 0x77707021U
/* `code` is what lies before the program counter. */
#define ARCH_IS_NATIVE_CALL(r, code) ((r).cs == 0x33 && (uint16_t)(code) == 0x050f)
/* So much below the stack pointer is still the program's. */
#define ARCH_RED_ZONE 128
/* Numbers of the 32-bit ABI. */
#define FOREIGN_RESTART 0
#define FOREIGN_CLOSE 6

#define ARCH_ENTRY_POINT __attribute__((force_align_arg_pointer, noreturn, used))

static inline __attribute__((always_inline)) long raw_syscall(long number, long a, long b, long c, long d,
                                                              long e, long f)
{
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
}

static inline void arch_identify(uint32_t leaf, uint32_t subleaf, uint32_t words[4])
{
    __asm__("cpuid" : "=a"(words[0]), "=b"(words[1]), "=c"(words[2]), "=d"(words[3]) : "a"(leaf), "c"(subleaf));
}

/* Storage */

#define ARCH_CACHE_LINE 64UL

static inline int arch_has_crc32c(void)
{
    return __builtin_cpu_supports("sse4.2");
}

/* Only where arch_has_crc32c(). */
static inline uint64_t arch_crc32c(uint64_t crc, uint64_t word)
{
    __asm__("crc32q %1, %0" : "+r"(crc) : "rm"(word));
    return crc;
}

/* Whether cache lines can be flushed without waiting for each in turn (CLFLUSHOPT). */
static inline int arch_has_unordered_flush(void)
{
    unsigned a = 0, b, c = 0, d;
    __asm__("cpuid" : "+a"(a), "=b"(b), "+c"(c), "=d"(d));
    if (a < 7)
        return 0;
    a = 7, c = 0;
    __asm__("cpuid" : "+a"(a), "=b"(b), "+c"(c), "=d"(d));
    return b >> 23 & 1;
}

/* Returns once the bytes have left the CPU's caches. */
static inline void arch_flush_cache(const char *start, size_t length, int unordered)
{
    for (uintptr_t line = (uintptr_t)start & -ARCH_CACHE_LINE; line < (uintptr_t)start + length;
         line += ARCH_CACHE_LINE) {
        if (unordered)
            __asm__ volatile("clflushopt (%0)" : : "r"(line) : "memory");
        else
            __asm__ volatile("clflush (%0)" : : "r"(line) : "memory");
    }
    __asm__ volatile("mfence" : : : "memory");
}
