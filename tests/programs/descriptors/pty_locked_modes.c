/* Locked modes stay locked, and do not keep waiting input from being saved. */
// needs: root
#include <pty.h>

#include "descriptors.h"

int main(void)
{
    int master, slave;
    struct termios modes, lock = {.c_lflag = ICANON};
    CHECK(!openpty(&master, &slave, NULL, NULL, NULL) && !ioctl(slave, TIOCSLCKTRMIOS, &lock));
    put(master, "half");
    checkpoint();
    CHECK(!tcgetattr(slave, &modes));
    modes.c_lflag &= ~ICANON;
    CHECK(!ioctl(slave, TCSETS, &modes) && !tcgetattr(slave, &modes) && modes.c_lflag & ICANON);
    put(master, "\r");
    CHECK(gives(slave, "half\n"));
    return passed();
}
