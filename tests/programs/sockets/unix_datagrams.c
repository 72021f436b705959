/* Named datagram sockets: senders of every sort, a chain of peers, and a peer that is gone. */
#include "net.h"

int main(void)
{
    int hub = bound(SOCK_DGRAM, named("hub")), next = bound(SOCK_DGRAM, named("@next"));
    int nameless = connected(SOCK_DGRAM, named("hub")), passing = bound(SOCK_DGRAM, named("passing"));
    int widow = connected(SOCK_DGRAM, named("passing"));
    say(nameless, "");
    say_to(next, "two", named("hub"));
    say_to(passing, "three", named("hub"));
    CHECK(!close(passing) && !unlink("passing"));
    join(hub, named("@next"));
    say(hub, "onwards");
    checkpoint();
    CHECK(hears_from(hub, "", (struct address){}) && hears_from(hub, "two", named("@next")));
    CHECK(hears_from(hub, "three", named("passing")) && fails(hub, EAGAIN) && access("passing", F_OK));
    CHECK(hears_from(next, "onwards", named("hub")) && same(peer_of(nameless), named("hub")));
    say_to(next, "back", named("hub"));
    CHECK(hears(hub, "back") && send(widow, "x", 1, 0) < 0 && errno == ECONNREFUSED);
    return passed();
}
