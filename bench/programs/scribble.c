/* scribble FILE pwrite|mapping: keeps the file open, and answers each letter of its input with a line.
 * "c" changes 1% of the file's pages, at random. Any other letter prints the longest time, in seconds,
 * that the program has stood still since the last. */
#include <err.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define PAGE 4096

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static double longest_pause_until_input(void)
{
    struct pollfd input = {.fd = 0, .events = POLLIN};
    double longest = 0, last = now();
    for (int ready = 0; ready <= 0;) {
        ready = poll(&input, 1, 1);
        double gap = now() - last;
        longest = gap > longest ? gap : longest;
        last += gap;
    }
    return longest;
}

static void change(int fd, char *mapping, size_t pages)
{
    for (size_t i = 0; i < pages / 100; i++) {
        long page[PAGE / sizeof(long)] = {random()};
        off_t at = (i * 100 + random() % 100) * PAGE;
        if (mapping)
            memcpy(mapping + at, page, PAGE);
        else if (pwrite(fd, page, PAGE, at) != PAGE)
            err(1, "cannot write");
    }
}

int main(int argc, char **argv)
{
    if (argc != 3)
        errx(2, "usage: scribble FILE pwrite|mapping");
    int fd = open(argv[1], O_RDWR);
    off_t size = lseek(fd, 0, SEEK_END);
    char *mapping = strcmp(argv[2], "mapping") ? NULL : mmap(NULL, size, PROT_WRITE, MAP_SHARED, fd, 0);
    if (size < 0 || mapping == MAP_FAILED)
        err(1, "cannot open %s", argv[1]);

    for (char letter;;) {
        double longest = longest_pause_until_input();
        if (read(0, &letter, 1) != 1)
            return 0;
        if (letter == 'c')
            change(fd, mapping, size / PAGE);
        dprintf(1, "%f\n", longest);
    }
}
