/* O_PATH descriptors come back as such, whatever they point to. */
#include "files.h"

int main(void)
{
    const char *names[] = {"file", "link", "fifo", ".", "/dev/tty", "gone link", "gone fifo", "gone file"};
    enum { COUNT = sizeof names / sizeof *names };
    int fds[COUNT];
    mode_t modes[COUNT];
    char target[16] = "", again[64];
    close(make_file("file", ""));
    close(make_file("gone file", "bytes"));
    CHECK(!symlink("file", "link") && !symlink("nowhere", "gone link"));
    CHECK(!mkfifo("fifo", 0600) && !mkfifo("gone fifo", 0640));
    for (int i = 0; i < COUNT; i++) {
        fds[i] = open(names[i], O_PATH | O_NOFOLLOW);
        modes[i] = status_of(fds[i]).st_mode;
        CHECK(strncmp(names[i], "gone", 4) || !unlink(names[i]));
    }
    checkpoint();
    for (int i = 0; i < COUNT; i++) {
        CHECK(fcntl(fds[i], F_GETFL) & O_PATH && status_of(fds[i]).st_mode == modes[i]);
        CHECK(!status_of(fds[i]).st_nlink == !strncmp(names[i], "gone", 4));
    }
    CHECK(readlinkat(fds[5], "", target, sizeof target) > 0 && !strcmp(target, "nowhere"));
    sprintf(again, "/proc/self/fd/%d", fds[7]);
    CHECK(holds(open(again, O_RDONLY), 0, "bytes"));
    return passed();
}
