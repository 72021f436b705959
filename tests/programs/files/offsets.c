/* Open files keep their offsets, access modes and flags. */
#include "files.h"

int main(void)
{
    const int flags[] = {O_RDONLY, O_WRONLY, O_RDWR | O_SYNC, O_WRONLY | O_APPEND, O_RDONLY | O_NONBLOCK,
                         O_RDWR | O_NOFOLLOW | O_DSYNC, O_RDONLY | O_NOATIME, O_RDONLY | O_DIRECT, O_ACCMODE};
    enum { COUNT = sizeof flags / sizeof *flags };
    int fds[COUNT], before[COUNT];
    close(make_file("data", "0123456789"));
    for (int i = 0; i < COUNT; i++) {
        fds[i] = open("data", flags[i]);
        before[i] = fcntl(fds[i], F_GETFL);
        CHECK(lseek(fds[i], (1L << 32) * (i % 2) + i, SEEK_SET) >= 0);
    }
    checkpoint();
    for (int i = 0; i < COUNT; i++) {
        CHECK(fcntl(fds[i], F_GETFL) == before[i]);
        CHECK(lseek(fds[i], 0, SEEK_CUR) == (1L << 32) * (i % 2) + i);
    }
    CHECK(holds(fds[0], 0, "0123456789") && status_of(fds[0]).st_size == 10);
    return passed();
}
