/* The signal of a descriptor is sent with the rights of whoever chose its target. */
// needs: root
#include "descriptors.h"

int main(void)
{
    int ends[2];
    sigset_t pending = block(SIGIO);
    CHECK(!pipe(ends) && !fcntl(ends[0], F_SETFL, O_ASYNC));
    CHECK(IN_CHILD(!setuid(12345) && !fcntl(ends[0], F_SETOWN, getppid())));
    checkpoint();
    put(ends[1], "news");
    CHECK(fcntl(ends[0], F_GETOWN) == getpid() && !sigpending(&pending) && !sigismember(&pending, SIGIO));
    return passed();
}
