/* Leases come back, also one that is being broken, and a save breaks none. */
#include <signal.h>

#include "files.h"

static volatile int signals;

static void count(int number)
{
    signals += number == SIGIO;
}

int main(void)
{
    signal(SIGIO, count);
    close(make_file("read", "text"));
    int reader = open("read", O_RDONLY), writer = make_file("write", "text"), broken = make_file("broken", "");
    CHECK(!fcntl(reader, F_SETLEASE, F_RDLCK) && !fcntl(writer, F_SETLEASE, F_WRLCK));
    CHECK(!fcntl(broken, F_SETLEASE, F_WRLCK) && open("broken", O_RDONLY | O_NONBLOCK) < 0 && signals == 1);
    checkpoint();
    CHECK(signals == 1 && fcntl(broken, F_GETLEASE) == F_RDLCK);
    CHECK(fcntl(reader, F_GETLEASE) == F_RDLCK && fcntl(writer, F_GETLEASE) == F_WRLCK);
    CHECK(open("read", O_WRONLY | O_NONBLOCK) < 0 && signals == 2);
    return passed();
}
