/* Megabytes that the kernel has taken and not sent, both ways, and towards a small fixed buffer. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM, ip("127.0.0.1"));
    int client = connected(SOCK_STREAM, name_of(listener)), server = accepted(listener);
    int sender = connected(SOCK_STREAM, name_of(listener)), narrow = accepted(listener);
    set(narrow, SOL_SOCKET, SO_RCVBUF, 65536);
    size_t up = fill(client), down = fill(server), squeezed = fill(sender);
    CHECK(!shutdown(client, SHUT_WR));
    checkpoint();
    CHECK(get(narrow, SOL_SOCKET, SO_RCVBUF) == 2 * 65536 && get(narrow, SOL_SOCKET, SO_RCVLOWAT) == 1);
    drain(server, up);
    drain(client, down);
    drain(narrow, squeezed);
    CHECK(hears(server, "") && fails(client, EAGAIN) && fails(narrow, EAGAIN));
    drain(narrow, fill(sender));
    return passed();
}
