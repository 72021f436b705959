/* Keeps one count in memory, in a write-only file, in a file that it updates and in a shared mapping. */
#include "../files.h"

int main(void)
{
    int output = creat("output", 0644), state = make_file("state", ""), mapped = make_file("mapped", "");
    CHECK(!ftruncate(mapped, PAGE) && !ftruncate(state, sizeof(long)));
    volatile long *shared = (long *)map(PAGE, READ_WRITE, MAP_SHARED, mapped);
    announce_ready();
    for (long count = 1, stored; !may_go(); count++) {
        CHECK(pread(state, &stored, sizeof stored, 0) == sizeof stored && stored == count - 1);
        CHECK(pwrite(state, &count, sizeof count, 0) == sizeof count && ++*shared == count);
        CHECK(write(output, "x", 1) == 1 && status_of(output).st_size == count);
        usleep(200);
    }
    return passed();
}
