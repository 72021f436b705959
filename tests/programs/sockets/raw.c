// needs: root
/* A raw socket keeps its protocol, address and options. */
#include "net.h"

int main(void)
{
    enum { EXPERIMENTAL = 253 };
    struct address address = ip("127.0.0.4");
    int fd = socket(AF_INET, SOCK_RAW, EXPERIMENTAL);
    unsigned char packet[64];
    CHECK(fd >= 0 && !bind(fd, &address.any, address.size));
    set(fd, IPPROTO_IP, IP_TTL, 5);
    checkpoint();
    say_to(fd, "raw", address);
    CHECK(recv(fd, packet, sizeof packet, 0) == 23 && packet[8] == 5 && packet[9] == EXPERIMENTAL);
    CHECK(name_of(fd).four.sin_addr.s_addr == address.four.sin_addr.s_addr);
    return passed();
}
