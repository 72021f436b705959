/* Transparent huge pages, whole, split and only read. */
#include "probe.h"

#define HUGE (2L << 20)

int main(void)
{
    char *start = (char *)(((long)map_private(5 * HUGE, PROT_READ | PROT_WRITE, 0) + HUGE - 1) & -HUGE);
    CHECK(!madvise(start, 4 * HUGE, MADV_HUGEPAGE));
    for (long i = 0; i < 2 * HUGE; i += 512)
        start[i] = i / PAGE % 251 + 1;
    CHECK(!madvise(start + HUGE + PAGE, PAGE, MADV_DONTNEED));
    CHECK(!*(volatile char *)(start + 2 * HUGE));
    checkpoint();
    for (long i = 0; i < 4 * HUGE; i += 512)
        CHECK(start[i] == (i >= 2 * HUGE || i / PAGE == HUGE / PAGE + 1 ? 0 : (char)(i / PAGE % 251 + 1)));
    return passed();
}
