/* Entries whose number has been closed, or given to another description. */
#include "descriptors.h"

int main(void)
{
    int epoll = epoll_create1(0), counters[3];
    for (int i = 0; i < 3; i++) {
        counters[i] = eventfd(0, 0);
        CHECK(dup3(counters[i], 50, O_CLOEXEC) == 50);
        watch(epoll, 50, EPOLLIN, i + 1);
    }
    int lowest = dup(counters[0]);
    watch(epoll, lowest, EPOLLPRI, 9);
    CHECK(!close(lowest));
    checkpoint();
    for (int i = 0; i < 3; i++) {
        eventfd_t value;
        CHECK(!eventfd_write(counters[i], 1) && next_event(epoll) == i + 1u);
        CHECK(!eventfd_read(counters[i], &value));
    }
    CHECK(fcntl(50, F_GETFD) == FD_CLOEXEC && !epoll_ctl(epoll, EPOLL_CTL_DEL, 50, NULL));
    CHECK(dup(counters[0]) == lowest && !epoll_ctl(epoll, EPOLL_CTL_DEL, lowest, NULL));
    CHECK(dup(0) == lowest + 1);
    return passed();
}
