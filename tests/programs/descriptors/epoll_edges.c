/* An edge that was reported does not come again, and one that was not is not lost. */
#include "descriptors.h"

int main(void)
{
    int told = epoll_create1(0), untold = epoll_create1(0), counter = eventfd(1, 0);
    watch(told, counter, EPOLLIN | EPOLLET, 1);
    watch(untold, counter, EPOLLIN | EPOLLET, 2);
    CHECK(next_event(told) == 1);
    checkpoint();
    /* Before Linux 6.5 a save must read and write the counter to learn its mode, which is a new edge. */
    char path[64], info[256];
    snprintf(path, sizeof path, "/proc/self/fdinfo/%d", counter);
    slurp(path, info, sizeof info);
    CHECK(next_event(told) == 0 || !strstr(info, "eventfd-semaphore"));
    CHECK(next_event(untold) == 2 && next_event(untold) == 0);
    CHECK(!eventfd_write(counter, 1) && next_event(told) == 1);
    return passed();
}
