/* Descriptors of a live child, a zombie, and a child that has been reaped. */
#include "descriptors.h"

static int child(bool stays)
{
    pid_t pid = fork();
    while (!pid && stays)
        pause();
    if (!pid)
        _exit(7);
    return syscall(SYS_pidfd_open, pid, 0);
}

static int status_of(int pidfd)
{
    siginfo_t info;
    CHECK(!waitid(P_PIDFD, pidfd, &info, WEXITED));
    return info.si_status;
}

int main(void)
{
    int live = child(true), zombie = child(false), gone = child(false);
    await_input(zombie);
    CHECK(status_of(gone) == 7);
    checkpoint();
    CHECK(!readiness(live) && readiness(gone) & POLLIN && status_of(zombie) == 7);
    CHECK(syscall(SYS_pidfd_send_signal, gone, 0, NULL, 0) == -1 && errno == ESRCH);
    CHECK(!syscall(SYS_pidfd_send_signal, live, SIGUSR1, NULL, 0) && status_of(live) == SIGUSR1);
    return passed();
}
