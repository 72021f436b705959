/* A 32-bit program with no library. It maps memory, and copies a line of its input to a file. */

static long call(long number, long a, long b, long c)
{
    __asm__ volatile("int $0x80" : "+a"(number) : "b"(a), "c"(b), "d"(c) : "memory");
    return number;
}

enum { EXIT = 1, READ = 3, WRITE = 4, OPEN = 5, RENAME = 38, OLD_MMAP = 90, MPROTECT = 125 };

void _start(void)
{
    static long mapping[] = {0, 4096, 1, 0x22, -1, 0};
    long page = call(OLD_MMAP, (long)mapping, 0, 0);
    long failed = call(MPROTECT, page, 4096, 3);
    call(WRITE, 1, (long)"waiting\n", 8);
    long size = call(READ, 0, page, 4096);
    failed |= call(WRITE, call(OPEN, (long)"draft", 0101, 0600), page, size) != size;
    failed |= call(RENAME, (long)"draft", (long)"copy", 0);
    call(EXIT, !!failed, 0, 0);
}
