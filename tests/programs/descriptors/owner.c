/* Signal-driven input keeps its owner, its signal and the number that it reports. */
#include "descriptors.h"

int main(void)
{
    int ends[2];
    sigset_t set = block(SIGRTMIN);
    CHECK(!pipe(ends) && dup2(ends[0], 40) == 40 && !close(ends[0]) && !setpgid(0, 0));
    CHECK(!fcntl(40, F_SETOWN, getpid()) && !fcntl(40, F_SETSIG, SIGRTMIN) && !fcntl(40, F_SETFL, O_ASYNC));
    CHECK(!fcntl(ends[1], F_SETOWN, -getpgrp()));
    checkpoint();
    siginfo_t info;
    CHECK(sigtimedwait(&set, &info, &(struct timespec){0}) == -1);
    CHECK(fcntl(40, F_GETOWN) == getpid() && fcntl(ends[1], F_GETOWN) == -getpgrp());
    put(ends[1], "x");
    CHECK(sigwaitinfo(&set, &info) == SIGRTMIN && info.si_fd == 40);
    return passed();
}
