/* Connections that are not yet accepted keep their order, and one may outlive its listener. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM | SOCK_NONBLOCK, named("door"));
    int first = connected(SOCK_STREAM, named("door")), second = bound(SOCK_STREAM, named("@second"));
    join(second, named("door"));
    int closed = listening(SOCK_STREAM, named("closed")), client = bound(SOCK_STREAM, named("client"));
    join(client, named("closed"));
    int server = accepted(closed);
    close(closed);
    checkpoint();
    say(first, "first");
    CHECK(hears(accepted(listener), "first") && same(peer_of(accepted(listener)), named("@second")));
    CHECK(accept(listener, NULL, NULL) < 0 && errno == EAGAIN);
    say(client, "on");
    CHECK(hears(server, "on") && same(peer_of(server), named("client")) && same(peer_of(client), named("closed")));
    return passed();
}
