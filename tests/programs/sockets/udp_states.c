/* UDP sockets that are unbound, shut down, bound to a foreign address, or in multicast groups. */
#include <net/if.h>

#include "net.h"

int main(void)
{
    int unbound = socket(AF_INET, SOCK_DGRAM, 0), receiver = bound(SOCK_DGRAM, ip("127.0.0.1"));
    int mute = connected(SOCK_DGRAM, name_of(receiver));
    CHECK(!shutdown(mute, SHUT_WR));

    int foreign = socket(AF_INET6, SOCK_DGRAM, 0);
    struct address elsewhere = ip("2001:db8::7");
    set(foreign, IPPROTO_IP, IP_FREEBIND, 1);
    CHECK(!bind(foreign, &elsewhere.any, elsewhere.size));
    set(foreign, IPPROTO_IP, IP_FREEBIND, 0);
    elsewhere = name_of(foreign);

    struct in_addr local = ip("127.0.0.1").four.sin_addr;
    struct ip_mreq any = {ip("239.1.2.3").four.sin_addr, local};
    struct ip_mreq_source one = {ip("232.1.2.3").four.sin_addr, local, ip("127.0.0.9").four.sin_addr};
    struct ipv6_mreq six = {ip("ff01::123").six.sin6_addr, if_nametoindex("lo")};
    CHECK(!setsockopt(receiver, IPPROTO_IP, IP_ADD_MEMBERSHIP, &any, sizeof any));
    CHECK(!setsockopt(receiver, IPPROTO_IP, IP_ADD_SOURCE_MEMBERSHIP, &one, sizeof one));
    CHECK(!setsockopt(foreign, IPPROTO_IPV6, IPV6_JOIN_GROUP, &six, sizeof six));
    checkpoint();
    CHECK(same(name_of(unbound), ip("0.0.0.0")));
    CHECK(is_mute(mute) && fails(mute, EAGAIN) && same(peer_of(mute), name_of(receiver)));
    CHECK(same(name_of(foreign), elsewhere) && !get(foreign, IPPROTO_IP, IP_FREEBIND));
    /* Only a member can leave. */
    CHECK(!setsockopt(receiver, IPPROTO_IP, IP_DROP_MEMBERSHIP, &any, sizeof any));
    CHECK(!setsockopt(receiver, IPPROTO_IP, IP_DROP_SOURCE_MEMBERSHIP, &one, sizeof one));
    CHECK(!setsockopt(foreign, IPPROTO_IPV6, IPV6_LEAVE_GROUP, &six, sizeof six));
    return passed();
}
