/* Keeps a secret in memory and in a pipe, and prints both once a file named go exists. It needs no library. */
#include <asm/unistd.h>

static long call(long number, long a, long b, long c)
{
    __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c) : "rcx", "r11", "memory");
    return number;
}

static char line[] = "secret ................ ................\n";

__attribute__((force_align_arg_pointer)) void _start(void)
{
    int ends[2];
    long pause[2] = {0, 50000000};
    call(__NR_getrandom, (long)line + 7, 16, 0);
    for (int i = 7; i < 23; i++)
        line[i] = 'a' + (line[i] & 15);
    call(__NR_pipe, (long)ends, 0, 0);
    call(__NR_write, ends[1], (long)line + 7, 16);
    call(__NR_write, 1, (long)line, sizeof line - 1);
    while (call(__NR_access, (long)"go", 0, 0))
        call(__NR_nanosleep, (long)pause, 0, 0);
    call(__NR_read, ends[0], (long)line + 24, 16);
    call(__NR_write, 1, (long)line, sizeof line - 1);
    call(__NR_exit, 0, 0, 0);
}
