// refused: a netlink socket with unread messages
/* Only the kernel can send the kernel's answers. */
#include <linux/netlink.h>

#include "net.h"

int main(void)
{
    int fd = socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE);
    struct nlmsghdr message = {sizeof message, NLMSG_NOOP, NLM_F_REQUEST | NLM_F_ACK, 42, 0};
    CHECK(send(fd, &message, sizeof message, 0) > 0);
    checkpoint();
    CHECK(recv(fd, &message, sizeof message, 0) > 0 && message.nlmsg_type == NLMSG_ERROR);
    return passed();
}
