// refused: a socket of the protocol PACKET
// needs: root
/* A packet socket. With protocol 0 it receives nothing. */
#include "net.h"

int main(void)
{
    int fd = socket(AF_PACKET, SOCK_RAW, 0);
    checkpoint();
    CHECK(get(fd, SOL_SOCKET, SO_DOMAIN) == AF_PACKET);
    return passed();
}
