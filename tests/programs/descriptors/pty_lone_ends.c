/* A master before its slave, one after it, and a slave after its master. */
#include <pty.h>

#include "descriptors.h"

int main(void)
{
    int locked = posix_openpt(O_RDWR | O_NOCTTY), widow, orphan, other;
    CHECK(!openpty(&widow, &other, NULL, NULL, NULL));
    put(other, "bye");
    CHECK(!close(other) && !openpty(&other, &orphan, NULL, NULL, NULL) && !close(other));
    checkpoint();
    CHECK(readiness(locked) == POLLOUT && open(ptsname(locked), O_RDWR | O_NOCTTY) == -1 && errno == EIO);
    CHECK(readiness(widow) & POLLHUP && gives(widow, "bye"));
    CHECK(gives(orphan, "") && write(orphan, "x", 1) == -1 && errno == EIO);
    return passed();
}
