/* More descriptors than one message carries, all of one inode, and shared with a child. */
#include "descriptors.h"

int main(void)
{
    int epoll = epoll_create1(0), fds[600];
    for (int i = 0; i < 600; i++) {
        fds[i] = eventfd(0, 0);
        watch(epoll, fds[i], EPOLLIN, i + 1);
    }
    pid_t child = fork();
    if (!child) {
        wait_for_go();
        for (int i = 0; i < 600; i++)
            CHECK(!eventfd_write(fds[i], i + 1));
        _exit(0);
    }
    checkpoint();
    CHECK(succeeded(child));
    for (int i = 0; i < 600; i++) {
        eventfd_t count;
        CHECK(!eventfd_read(fds[i], &count) && count == i + 1u);
    }
    CHECK(!eventfd_write(fds[321], 1) && next_event(epoll) == 322);
    return passed();
}
