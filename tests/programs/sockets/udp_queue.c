/* Queued datagrams keep their order, boundaries and senders, also senders that are closed. */
#include "net.h"

int main(void)
{
    const char *hosts[] = {"127.0.0.3", "::1", "::ffff:127.0.0.1"};
    int receivers[3], senders[3];
    struct address gone[3];
    for (int i = 0; i < 3; i++) {
        struct address to = name_of(receivers[i] = bound(SOCK_DGRAM, ip(hosts[i])));
        int passing = bound(SOCK_DGRAM, ip(hosts[i]));
        say(senders[i] = connected(SOCK_DGRAM, to), "");
        say_to(passing, "two", to);
        say_to(receivers[i], "three", to);
        say(senders[i], "four");
        gone[i] = name_of(passing);
        close(passing);
    }
    checkpoint();
    for (int i = 0; i < 3; i++) {
        int fd = receivers[i];
        CHECK(get(fd, SOL_SOCKET, SO_PEEK_OFF) == -1 && !get(fd, IPPROTO_IP, IP_RECVORIGDSTADDR));
        CHECK(hears_from(fd, "", name_of(senders[i])) && hears_from(fd, "two", gone[i]));
        CHECK(hears_from(fd, "three", name_of(fd)) && hears(fd, "four") && fails(fd, EAGAIN));
        say(senders[i], "five");
        CHECK(hears(fd, "five") && !get(fd, SOL_SOCKET, SO_REUSEADDR));
    }
    return passed();
}
