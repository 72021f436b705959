/* A mapping keeps the lock of a descriptor that is closed. */
// refused: with a lock that only a mapping keeps
#include <sys/file.h>

#include "files.h"

int main(void)
{
    int fd = make_file("file", "text");
    CHECK(!flock(fd, LOCK_EX) && map(PAGE, PROT_READ, MAP_SHARED, fd) && !close(fd));
    checkpoint();
    CHECK(flock(open("file", O_RDONLY), LOCK_SH | LOCK_NB) && errno == EWOULDBLOCK);
    return passed();
}
