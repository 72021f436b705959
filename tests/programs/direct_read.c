/* direct_read DIRECTORY_FD: reads a page from a slow server, which writes straight to the pinned buffer. */
#include "probe.h"

#define TARGET ((char *)(6UL << 44))

int main(int count, char **arguments)
{
    CHECK(count == 2);
    CHECK(mmap(TARGET, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == TARGET);
    strcpy(TARGET, "early");
    CHECK(write(STDOUT_FILENO, "mapped\n", 7) == 7);
    WAIT_UNTIL(!access("begin", F_OK));
    int fd = openat(atoi(arguments[1]), "file", O_RDONLY);
    CHECK(read(fd, TARGET, PAGE) == PAGE && !close(fd) && !close(atoi(arguments[1])));
    checkpoint();
    CHECK(!strcmp(TARGET, "late"));
    return passed();
}
