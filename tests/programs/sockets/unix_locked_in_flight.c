/* A lock travels with its descriptor. */
#include <sys/file.h>

#include "net.h"

int main(void)
{
    int pair[2], locked = creat("file", 0600), other = open("file", O_RDONLY);
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair) && !flock(locked, LOCK_EX));
    hand_over(pair[0], "key", locked);
    checkpoint();
    CHECK(flock(other, LOCK_SH | LOCK_NB) && !close(take_over(pair[1], "key")) && !flock(other, LOCK_SH));
    return passed();
}
