/* A mapping keeps the lock of a descriptor that is closed. */
#include <sys/file.h>

#include "files.h"

int main(void)
{
    int fd = make_file("file", "text");
    void *mapping = map(PAGE, PROT_READ, MAP_SHARED, fd);
    CHECK(!flock(fd, LOCK_EX) && !close(fd));
    checkpoint();
    CHECK(flock(open("file", O_RDONLY), LOCK_SH | LOCK_NB) && errno == EWOULDBLOCK);
    CHECK(!munmap(mapping, PAGE) && !flock(open("file", O_RDONLY), LOCK_SH | LOCK_NB));
    return passed();
}
