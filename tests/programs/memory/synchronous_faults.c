/* MAP_SYNC is kept. Shared memory takes the flag too, so no persistent memory is needed. */
#include "probe.h"

int main(void)
{
    int fd = memfd_create("sync", 0);
    CHECK(!ftruncate(fd, PAGE));
    char *page = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_SYNC, fd, 0);
    CHECK(page != MAP_FAILED && has_flag(page, " sf"));
    checkpoint();
    CHECK(has_flag(page, " sf"));
    return passed();
}
