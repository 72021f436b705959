/* The only write end of a pipe waits in a socket. */
#include <sys/socket.h>

#include "descriptors.h"

int main(void)
{
    int ends[2], pair[2];
    char byte = 0, room[CMSG_SPACE(sizeof(int))] __attribute__((aligned(8))) = {0};
    struct msghdr message = {0, 0, &(struct iovec){&byte, 1}, 1, room, sizeof room, 0};
    struct cmsghdr *rights = (struct cmsghdr *)room;
    CHECK(!pipe(ends) && !socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
    *rights = (struct cmsghdr){CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
    memcpy(CMSG_DATA(rights), &ends[1], sizeof(int));
    CHECK(sendmsg(pair[0], &message, 0) == 1 && !close(ends[1]));
    checkpoint();
    CHECK(!readiness(ends[0]) && recvmsg(pair[1], &message, 0) == 1);
    memcpy(&ends[1], CMSG_DATA(rights), sizeof(int));
    put(ends[1], "arrived");
    CHECK(gives(ends[0], "arrived"));
    return passed();
}
