/* An edge that was reported does not come again, and one that was not is not lost. */
#include "descriptors.h"

int main(void)
{
    int told = epoll_create1(0), untold = epoll_create1(0), counter = eventfd(1, 0);
    watch(told, counter, EPOLLIN | EPOLLET, 1);
    watch(untold, counter, EPOLLIN | EPOLLET, 2);
    CHECK(next_event(told) == 1);
    checkpoint();
    CHECK(next_event(told) == 0 && next_event(untold) == 2 && next_event(untold) == 0);
    CHECK(!eventfd_write(counter, 1) && next_event(told) == 1);
    return passed();
}
