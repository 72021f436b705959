/* Each end knows the other's PID and IDs, and so does each message. Root's child is not root. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_SEQPACKET, named("@door")), made[2];
    uid_t uid = geteuid() ?: 4321, gid = geteuid() ? getegid() : 8765;
    pid_t parent = getpid(), child = fork();
    if (!child) {
        uid_t first_uid = geteuid(), first_gid = getegid();
        CHECK(!setgid(gid) && !setuid(uid) && !socketpair(AF_UNIX, SOCK_STREAM, 0, made));
        int client = connected(SOCK_SEQPACKET, named("@door"));
        CHECK(hears(client, "speak"));
        say(client, "signed");
        struct stat owner;
        CHECK(hears(client, "check") && !fstat(client, &owner) && owner.st_uid == uid);
        CHECK(peer_is(client, parent, first_uid, first_gid) && peer_is(made[0], getpid(), uid, gid));
        _exit(0);
    }
    int server = accepted(listener);
    set(server, SOL_SOCKET, SO_PASSCRED, 1);
    say(server, "speak");
    CHECK(becomes(server, POLLIN));
    checkpoint();
    union {
        struct cmsghdr header;
        char room[CMSG_SPACE(sizeof(struct ucred))];
    } control;
    struct ucred sender = {child, uid, gid};
    CHECK(recvmsg(server, &(struct msghdr){.msg_control = &control, .msg_controllen = sizeof control}, 0) == 0);
    CHECK(!memcmp(CMSG_DATA(&control.header), &sender, sizeof sender));
    CHECK(peer_is(server, child, uid, gid));
    CHECK(peer_is(connected(SOCK_SEQPACKET, named("@door")), parent, geteuid(), getegid()));
    say(server, "check");
    CHECK(succeeded(child));
    return passed();
}
