/* map BYTES TIMES SECONDS: maps, fills and unmaps at least that often and that long.
 * Prints the seconds that one turn took on average. */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int argc, char **argv)
{
    if (argc != 4)
        errx(2, "usage: map BYTES TIMES SECONDS");
    size_t size = atoll(argv[1]), times = atoll(argv[2]), done = 0;
    double seconds = atof(argv[3]), began = now();
    for (; done < times || now() - began < seconds; done++) {
        void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (memory == MAP_FAILED)
            err(1, "mmap");
        munmap(memset(memory, 0xa5, size), size);
    }
    printf("%.9g\n", (now() - began) / done);
}
