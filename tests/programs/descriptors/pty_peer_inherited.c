/* TIOCGPTPEER with O_CLOEXEC makes /proc show that flag for copies that do not have it. */
#include <sys/ioctl.h>

#include "descriptors.h"

int main(void)
{
    int master = open("/dev/ptmx", O_RDWR | O_NOCTTY);
    CHECK(master >= 0 && !unlockpt(master));
    int slave = ioctl(master, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC), copy = dup(slave);
    checkpoint();
    CHECK(fcntl(slave, F_GETFD) == FD_CLOEXEC && fcntl(copy, F_GETFD) == 0);
    return passed();
}
