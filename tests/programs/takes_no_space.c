/* 64 MiB each of untouched pages, pages only read, pages of zeros, and clean pages of a file. */
#include "probe.h"

#define SIZE (64L << 20)

int main(void)
{
    char *anonymous = map_private(3 * SIZE, PROT_READ | PROT_WRITE, 0);
    const char *file = mmap(NULL, SIZE, PROT_READ, MAP_PRIVATE, open("large", O_RDONLY), 0);
    memset(anonymous, 0, SIZE);
    for (long i = 0; i < SIZE; i += PAGE)
        CHECK(!((volatile char *)anonymous)[SIZE + i] && file[i] == 'x');
    checkpoint();
    for (long i = 0; i < SIZE; i += PAGE)
        CHECK(!anonymous[i] && !anonymous[SIZE + i] && !anonymous[2 * SIZE + i] && file[i] == 'x');
    return passed();
}
