/* Saving vast shared memory does not fill it. */
#include "files.h"

int main(void)
{
    enum { PAGES = 1 << 20 };
    static unsigned char resident[PAGES];
    char *shared = map(PAGES * PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1);
    shared[PAGE] = 1, shared[PAGES / 2 * PAGE] = 2;
    /* This takes the page out of the page table, but not out of the memory. */
    CHECK(!madvise(shared + PAGE, PAGE, MADV_DONTNEED));
    checkpoint();
    int count = 0;
    CHECK(!mincore(shared, PAGES * PAGE, resident));
    for (int i = 0; i < PAGES; i++)
        count += resident[i] & 1;
    CHECK(count <= 1024 && shared[PAGE] == 1 && shared[PAGES / 2 * PAGE] == 2 && !shared[PAGES * PAGE - 1]);
    return passed();
}
