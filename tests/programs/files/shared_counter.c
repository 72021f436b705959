/* Shared memory that keeps changing is saved at the same instant as private memory. */
#include "files.h"

int main(void)
{
    int fd = memfd_create("counter", 0);
    CHECK(!ftruncate(fd, PAGE));
    volatile long *anonymous = (long *)map(PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1);
    volatile long *named = (long *)map(PAGE, READ_WRITE, MAP_SHARED, fd);
    announce_ready();
    for (long count = 0; !may_go(); count++) {
        CHECK((*anonymous)++ == count && (*named)++ == count);
        usleep(200);
    }
    return passed();
}
