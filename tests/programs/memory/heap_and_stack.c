/* The heap and the stack go on growing from where they were. */
#include "probe.h"

static long descend(int depth)
{
    volatile char frame[PAGE];
    frame[0] = 1;
    return depth ? descend(depth - 1) + frame[0] : 0;
}

int main(void)
{
    char *heap = sbrk(3 * PAGE + 24);
    strcpy(heap, "on the heap");
    CHECK(descend(100) == 100);
    checkpoint();
    CHECK(syscall(SYS_brk, 0) == (long)heap + 3 * PAGE + 24 && !strcmp(heap, "on the heap"));
    CHECK(sbrk(100 * PAGE) != (void *)-1);
    heap[102 * PAGE] = 1;
    CHECK(descend(1500) == 1500);
    return passed();
}
