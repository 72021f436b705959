/* A set within a set, and entries that can still be changed by number. */
#include "descriptors.h"

int main(void)
{
    int outer = epoll_create1(0), inner = epoll_create1(0), ends[2];
    CHECK(!pipe(ends));
    watch(outer, inner, EPOLLIN, 0x1122334455667788);
    watch(inner, ends[0], EPOLLIN, 2);
    checkpoint();
    CHECK(next_event(outer) == 0);
    put(ends[1], "x");
    CHECK(next_event(outer) == 0x1122334455667788 && next_event(inner) == 2);
    CHECK(!epoll_ctl(inner, EPOLL_CTL_DEL, ends[0], NULL) && next_event(outer) == 0);
    return passed();
}
