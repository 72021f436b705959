/* A controlling terminal, its foreground group, /dev/tty, and the signals that it sends. */
#include <pty.h>

#include "descriptors.h"

static void lead(void)
{
    sigset_t hang_up = block(SIGHUP), interrupt = block(SIGINT);
    int terminal = open("/dev/tty", O_RDWR);
    pid_t front = fork();
    if (!front)
        _exit(sigwaitinfo(&interrupt, NULL) != SIGINT);
    CHECK(!setpgid(front, front) && !tcsetpgrp(terminal, front));
    put(terminal, "up");
    CHECK(succeeded(front));
    CHECK(tcgetsid(terminal) == getpid() && open("/dev/tty", O_RDWR) >= 0);
    put(terminal, "interrupted");
    _exit(sigwaitinfo(&hang_up, NULL) != SIGHUP);
}

int main(void)
{
    int master;
    struct termios modes = {.c_cflag = CS8 | CREAD | B9600, .c_lflag = ISIG, .c_cc[VINTR] = 3};
    pid_t leader = forkpty(&master, NULL, &modes, NULL);
    if (!leader)
        lead();
    CHECK(gives(master, "up"));
    pid_t front = tcgetpgrp(master);
    checkpoint();
    CHECK(tcgetsid(master) == leader && tcgetpgrp(master) == front && front != leader);
    put(master, "\3");
    CHECK(gives(master, "interrupted") && !close(master));
    CHECK(succeeded(leader));
    return passed();
}
