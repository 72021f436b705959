/* A netlink socket keeps its address and groups, and the kernel answers it. */
#include <linux/rtnetlink.h>

#include "net.h"

int main(void)
{
    int fd = socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE);
    struct sockaddr_nl wanted = {AF_NETLINK, 0, check_nonce >> 34 | 1 << 30, RTMGRP_IPV4_RULE};
    CHECK(!bind(fd, (struct sockaddr *)&wanted, sizeof wanted));
    set(fd, SOL_NETLINK, NETLINK_CAP_ACK, 1);
    checkpoint();
    struct address found = name_of(fd);
    struct nlmsghdr message = {sizeof message, NLMSG_NOOP, NLM_F_REQUEST | NLM_F_ACK, 42, 0};
    CHECK(!memcmp(&found, &wanted, sizeof wanted) && get(fd, SOL_NETLINK, NETLINK_CAP_ACK));
    CHECK(send(fd, &message, sizeof message, 0) > 0 && recv(fd, &message, sizeof message, 0) > 0);
    CHECK(message.nlmsg_type == NLMSG_ERROR && message.nlmsg_seq == 42 && message.nlmsg_pid == wanted.nl_pid);
    return passed();
}
