/* Has a private file mapping, a filled buffer and a heap, at addresses that test_sealing.py knows. */
#include <fcntl.h>
#include <sys/mman.h>

#include "check.h"

#define PAGE 4096
#define FILE_AT ((char *)(6UL << 44))
#define BUFFER_AT (FILE_AT + 16 * PAGE)

int main(void)
{
    int fd = open("input", O_CREAT | O_RDWR, 0600);
    CHECK(write(fd, "input", 5) == 5);
    CHECK(mmap(FILE_AT, PAGE, PROT_READ, MAP_PRIVATE | MAP_FIXED, fd, 0) == FILE_AT);
    close(fd);
    int anonymous = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    CHECK(mmap(BUFFER_AT, PAGE, PROT_READ | PROT_WRITE, anonymous, -1, 0) == BUFFER_AT);
    strcpy(BUFFER_AT, "buffer");
    CHECK(sbrk(4 * PAGE) != (void *)-1);
    /* As a library for backtraces does. */
    fd = open("/proc/self/exe", O_RDONLY);
    CHECK(mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, fd, 0) != MAP_FAILED);
    close(fd);
    checkpoint();
    CHECK(!strcmp(FILE_AT, "input") && !strcmp(BUFFER_AT, "buffer"));
    return passed();
}
