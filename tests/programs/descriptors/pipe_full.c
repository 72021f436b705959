/* A pipe of another size, full to the brim. */
#include "descriptors.h"

int main(void)
{
    static unsigned char data[1 << 18], found[sizeof data];
    int ends[2];
    for (size_t i = 0; i < sizeof data; i++)
        data[i] = i % 251;
    CHECK(!pipe2(ends, O_NONBLOCK) && fcntl(ends[1], F_SETPIPE_SZ, sizeof data) == sizeof data);
    CHECK(write(ends[1], data, sizeof data) == sizeof data);
    checkpoint();
    CHECK(fcntl(ends[0], F_GETPIPE_SZ) == sizeof data && write(ends[1], "x", 1) == -1 && errno == EAGAIN);
    CHECK(read(ends[0], found, sizeof found) == sizeof found && !memcmp(data, found, sizeof data));
    CHECK(readiness(ends[0]) == 0);
    return passed();
}
