/* A connection that the job has made to itself and not yet accepted. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM | SOCK_NONBLOCK, ip("127.0.0.1"));
    int client = connected(SOCK_STREAM, name_of(listener));
    struct address source = name_of(client);
    checkpoint();
    int server = accepted(listener);
    say(client, "at last");
    CHECK(same(peer_of(server), source) && hears(server, "at last"));
    CHECK(accept(listener, NULL, NULL) < 0 && errno == EAGAIN);
    return passed();
}
