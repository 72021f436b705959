/* Modes, size, and what waits both ways, a line that is still being typed among it. */
#include <pty.h>

#include "descriptors.h"

int main(void)
{
    int master, slave;
    struct termios before = {0}, after = {0};
    struct winsize size = {33, 111, 0, 0};
    CHECK(!openpty(&master, &slave, NULL, NULL, &size) && !tcgetattr(slave, &before));
    before.c_lflag &= ~ECHO;
    before.c_cc[VERASE] = '#';
    CHECK(!tcsetattr(slave, TCSANOW, &before) && !ioctl(slave, TIOCEXCL) && !fchmod(slave, 0640));
    put(master, "one\rtwo\4\4hal!");
    put(slave, "out\n");
    await_input(slave);
    checkpoint();
    struct stat about;
    int exclusive;
    CHECK(!tcgetattr(slave, &after) && !memcmp(&before, &after, sizeof before));
    CHECK(!ioctl(slave, TIOCGWINSZ, &size) && size.ws_row == 33 && size.ws_col == 111);
    CHECK(!ioctl(slave, TIOCGEXCL, &exclusive) && exclusive);
    CHECK(!stat(ptsname(master), &about) && (about.st_mode & 0777) == 0640);
    CHECK(gives(slave, "one\n") && gives(slave, "two") && gives(slave, "") && !(readiness(slave) & POLLIN));
    put(master, "#f\r");
    CHECK(gives(slave, "half\n") && gives(master, "out\r\n") && !(readiness(master) & POLLIN));
    return passed();
}
