/* A deleted node of a device that has no state. */
// needs: root
#include <sys/sysmacros.h>

#include "files.h"

int main(void)
{
    CHECK(!mknod("zero", S_IFCHR | 0640, makedev(1, 5)));
    int fd = open("zero", O_RDONLY);
    CHECK(fd >= 0 && !unlink("zero"));
    checkpoint();
    char byte = 1;
    CHECK(read(fd, &byte, 1) == 1 && !byte && status_of(fd).st_mode == (S_IFCHR | 0640) && access("zero", F_OK));
    return passed();
}
