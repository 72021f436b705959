/* Shared anonymous memory stays shared, also where each process has only a part of it. */
#include "files.h"

int main(void)
{
    volatile char *shared = map(3 * PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1);
    shared[0] = 1, shared[PAGE] = 2, shared[2 * PAGE] = 3;
    pid_t child = fork();
    CHECK(!munmap((char *)shared + (child ? 2 * PAGE : 0), PAGE));
    if (!child) {
        wait_for_go();
        shared[PAGE] += shared[2 * PAGE];
        return 0;
    }
    CHECK(!mprotect((char *)shared, PAGE, PROT_NONE));
    checkpoint();
    CHECK(succeeded(child) && shared[PAGE] == 5);
    CHECK(!mprotect((char *)shared, PAGE, READ_WRITE) && shared[0]++ == 1);
    return passed();
}
