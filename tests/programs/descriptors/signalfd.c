/* A signal that waits, and one that wakes an epoll set later. */
#include <sys/signalfd.h>

#include "descriptors.h"

int main(void)
{
    sigset_t first = block(SIGUSR1), second = block(SIGRTMAX);
    int waiting = signalfd(-1, &first, 0), later = signalfd(-1, &second, 0), epoll = epoll_create1(0);
    struct signalfd_siginfo info;
    watch(epoll, later, EPOLLIN, 1);
    CHECK(!sigqueue(getpid(), SIGUSR1, (union sigval){77}));
    checkpoint();
    CHECK(next_event(epoll) == 0 && !kill(getpid(), SIGRTMAX) && next_event(epoll) == 1);
    CHECK(read(waiting, &info, sizeof info) == sizeof info && info.ssi_int == 77 && !readiness(waiting));
    return passed();
}
