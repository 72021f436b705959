/* Packet mode, with output waiting. */
#include <pty.h>

#include "descriptors.h"

int main(void)
{
    int master, slave;
    char packet[8];
    CHECK(!openpty(&master, &slave, NULL, NULL, NULL) && !ioctl(master, TIOCPKT, &(int){1}));
    put(slave, "abc");
    checkpoint();
    CHECK(read(master, packet, sizeof packet) == 4 && !memcmp(packet, "\0abc", 4));
    CHECK(!tcflush(slave, TCIFLUSH) && read(master, packet, sizeof packet) == 1 && *packet == TIOCPKT_FLUSHREAD);
    return passed();
}
