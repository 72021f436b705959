/* mapper SEED: for each byte on standard input, makes random mapping calls and then echoes the byte. */
#include "probe.h"

#define SPAN 512

int main(int count, char **arguments)
{
    const int advice[] = {MADV_DONTFORK, MADV_DOFORK,     MADV_DONTDUMP, MADV_DODUMP,  MADV_HUGEPAGE,
                          MADV_RANDOM,   MADV_NOHUGEPAGE, MADV_NORMAL,   MADV_DONTNEED};
    const int extras[] = {0, 0, MAP_NORESERVE, MAP_STACK};
    unsigned char resident[SPAN];
    char *arena = map_private(SPAN * PAGE, PROT_NONE, 0), *heap = sbrk(0), byte;
    int file = open(arguments[0], O_RDONLY);
    srand(atoi(arguments[count - 1]));
    while (read(0, &byte, 1) == 1) {
        for (int i = 0; i < 40; i++) {
            long size = (1 + rand() % 24) * PAGE;
            char *start = arena + rand() % (SPAN - 48) * PAGE, *other = arena + rand() % (SPAN - 48) * PAGE;
            int prot = rand() % 4, flags = MAP_FIXED | extras[rand() % 4], choice = rand() % 10;
            /* A call on a range with a hole fails half-way, and then only smaps can tell. */
            bool whole = !mincore(start, size, resident);
            if (choice < 2)
                memset(mmap(start, size, 3, flags | MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 1, size / 2);
            else if (choice == 2)
                mmap(start, size - 1, prot, flags | MAP_SHARED | MAP_ANONYMOUS, -1, 0);
            else if (choice == 3)
                mmap(start, size, prot, flags | MAP_PRIVATE, file, rand() % 3 * PAGE);
            else if (choice == 4)
                munmap(start, size);
            else if (choice == 5)
                syscall(SYS_brk, heap + rand() % 100000);
            else if (choice == 6 && whole && labs(start - other) > 24 * PAGE)
                CHECK(mremap(start, PAGE, size, MREMAP_MAYMOVE | MREMAP_FIXED, other) == other);
            else if (choice == 7 && whole)
                CHECK(!mprotect(start, size, prot));
            else if (whole)
                CHECK(!madvise(start, size, advice[rand() % 9]));
        }
        CHECK(write(1, &byte, 1) == 1);
    }
    return 0;
}
