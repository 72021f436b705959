/* Several descriptions of one pipe, each with its own flags. */
#include "descriptors.h"

int main(void)
{
    int ends[2];
    CHECK(!pipe(ends) && ends[0] == 3);
    int reader = open("/proc/self/fd/3", O_RDONLY | O_NONBLOCK), both = open("/proc/self/fd/3", O_RDWR);
    put(both, "one");
    checkpoint();
    CHECK(!(fcntl(ends[0], F_GETFL) & O_NONBLOCK) && gives(reader, "one"));
    put(ends[1], "two");
    CHECK(gives(both, "two") && !close(ends[1]) && !readiness(reader));
    CHECK(!close(both) && readiness(reader) == POLLHUP);
    return passed();
}
