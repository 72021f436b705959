/* TCP sockets that listen, are only bound, or are not even that. */
#include "net.h"

int main(void)
{
    struct address hosts[] = {ip("127.0.0.1"), ip("::1"), ip("::ffff:127.0.0.1")}, names[3];
    int listeners[3];
    for (int i = 0; i < 3; i++)
        names[i] = name_of(listeners[i] = listening(SOCK_STREAM, hosts[i]));
    int only_bound = bound(SOCK_STREAM, ip("127.0.0.2")), unbound = socket(AF_INET, SOCK_STREAM, 0);
    struct address source = name_of(only_bound);
    checkpoint();
    for (int i = 0; i < 3; i++) {
        struct tcp_info info;
        CHECK(!getsockopt(listeners[i], IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info}));
        CHECK(info.tcpi_sacked == 17 && !get(listeners[i], SOL_SOCKET, SO_REUSEADDR));
        say(connected(SOCK_STREAM, names[i]), "hello");
        CHECK(hears(accepted(listeners[i]), "hello"));
    }
    join(only_bound, names[0]);
    CHECK(same(peer_of(accepted(listeners[0])), source));
    CHECK(same(name_of(unbound), ip("0.0.0.0")) && !bind(unbound, &hosts[0].any, hosts[0].size));
    return passed();
}
