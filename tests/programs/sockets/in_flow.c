/* Two processes stream to each other over TCP and a Unix socket while they are saved. No byte is lost or doubled. */
#include "net.h"

/* The writer is the faster, so its queue is full. */
static void flow(int from, int to)
{
    unsigned char block[251 * 64];
    for (size_t i = 0; i < sizeof block; i++)
        block[i] = i % 251;
    pid_t writer = fork();
    if (!writer) {
        while (!may_go())
            for (ssize_t done = 0, sent; done < (ssize_t)sizeof block; done += sent)
                CHECK((sent = send(from, block + done, sizeof block - done, 0)) > 0);
        _exit(shutdown(from, SHUT_WR));
    }
    while (becomes(to, POLLIN) && recv(to, block, 1, MSG_PEEK) == 1) {
        drain(to, sizeof block);
        if (!may_go())
            usleep(2000);
    }
    CHECK(succeeded(writer));
}

int main(void)
{
    int listener = listening(SOCK_STREAM, ip("127.0.0.1")), pair[2];
    int client = connected(SOCK_STREAM, name_of(listener)), server = accepted(listener);
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair));
    set(client, SOL_SOCKET, SO_SNDBUF, 200000); /* Three saves then stay within any usual tcp_rmem. */
    pid_t child = fork();
    if (!child) {
        flow(pair[0], pair[1]);
        _exit(0);
    }
    announce_ready();
    flow(client, server);
    CHECK(succeeded(child));
    return passed();
}
