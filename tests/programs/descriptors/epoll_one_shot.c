/* A one-shot entry that has fired stays silent, even about a hang-up, until it is armed again. */
#include "descriptors.h"

int main(void)
{
    int epoll = epoll_create1(0), ends[2], ready = eventfd(1, 0), armed = eventfd(0, 0);
    CHECK(!pipe(ends));
    put(ends[1], "x");
    watch(epoll, ends[0], EPOLLIN | EPOLLONESHOT, 1);
    CHECK(next_event(epoll) == 1 && gives(ends[0], "x"));
    watch(epoll, ready, EPOLLIN | EPOLLONESHOT, 2);
    CHECK(next_event(epoll) == 2);
    watch(epoll, armed, EPOLLOUT | EPOLLONESHOT, 3);
    checkpoint();
    CHECK(!readiness(ends[0]) && !close(ends[1]));
    CHECK(next_event(epoll) == 3 && next_event(epoll) == 0);
    CHECK(!epoll_ctl(epoll, EPOLL_CTL_MOD, ready, &(struct epoll_event){EPOLLIN, {.u64 = 4}}));
    CHECK(next_event(epoll) == 4);
    return passed();
}
