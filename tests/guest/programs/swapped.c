/* Pages that are in swap at the save come back, though the swap space does not. */
#include "check.h"

#include <fcntl.h>
#include <stdint.h>
#include <sys/mman.h>

#define SIZE (4 << 20)
#define WORDS (SIZE / sizeof(uint64_t))

static uint64_t *map(int flags, int file)
{
    uint64_t *memory = mmap(NULL, SIZE, PROT_READ | PROT_WRITE, flags, file, 0);
    CHECK(memory != MAP_FAILED && madvise(memory, SIZE, MADV_NOHUGEPAGE) == 0);
    return memory;
}

static uint64_t value(unsigned area, size_t word, unsigned round)
{
    return check_nonce * (area + 1) + word + (word < WORDS / 2 ? 0 : round);
}

int main(void)
{
    int file = open("zeros", O_RDWR | O_CREAT, 0600);
    CHECK(ftruncate(file, SIZE) == 0);
    uint64_t *areas[] = {map(MAP_PRIVATE | MAP_ANONYMOUS, -1), map(MAP_SHARED | MAP_ANONYMOUS, -1),
                         map(MAP_PRIVATE, file)};

    /* A snapshot falls between the rounds, so half the pages change and leave while they are tracked. */
    for (unsigned round = 0; round < 2; round++) {
        for (unsigned area = 0; area < 3; area++) {
            for (size_t word = round * WORDS / 2; word < WORDS; word++)
                areas[area][word] = value(area, word, round);
            CHECK(madvise(areas[area], SIZE, MADV_PAGEOUT) == 0);
        }
        if (round == 0) {
            check_say("filled");
            while (access("change", F_OK) != 0)
                usleep(50 * 1000);
        }
    }

    checkpoint();

    for (unsigned area = 0; area < 3; area++)
        for (size_t word = 0; word < WORDS; word++)
            CHECK(areas[area][word] == value(area, word, 1));
    return passed();
}
