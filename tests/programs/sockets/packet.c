/* A packet socket keeps its interface, protocol, options and groups. It is bound to loopback. */
// needs: root
#include <linux/if_packet.h>
#include <net/if.h>

#include "net.h"

int main(void)
{
    int fd = socket(AF_PACKET, SOCK_DGRAM, 0), index = if_nametoindex("lo"), experimental = htons(0x88B5);
    struct sockaddr_ll address = {AF_PACKET, experimental, index, .sll_halen = 6};
    struct packet_mreq group = {index, PACKET_MR_MULTICAST, 6, {1, 2, 3, 4, 5, 6}};
    CHECK(!bind(fd, (void *)&address, sizeof address));
    CHECK(!setsockopt(fd, SOL_PACKET, PACKET_ADD_MEMBERSHIP, &group, sizeof group));
    set(fd, SOL_PACKET, PACKET_AUXDATA, 1);
    set(fd, SOL_PACKET, PACKET_FANOUT, PACKET_FANOUT_LB << 16 | (check_nonce & 0xFFFF));
    struct address name = name_of(fd);
    checkpoint();
    char groups[4096];
    slurp("/proc/net/dev_mcast", groups, sizeof groups);
    CHECK(same(name_of(fd), name) && get(fd, SOL_PACKET, PACKET_AUXDATA) && strstr(groups, "010203040506"));
    CHECK(get(fd, SOL_PACKET, PACKET_FANOUT) == (int)(PACKET_FANOUT_LB << 16 | (check_nonce & 0xFFFF)));
    CHECK(sendto(fd, "frame", 5, 0, (void *)&address, sizeof address) == 5 && hears(fd, "frame"));
    return passed();
}
