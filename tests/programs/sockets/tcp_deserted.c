/* The end of a connection that is left keeps its peer's address and its options. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM, ip("127.0.0.1")), left[2];
    struct address peers[2];
    for (int side = 0; side < 2; side++) {
        int ends[2] = {connected(SOCK_STREAM, name_of(listener)), accepted(listener)};
        peers[side] = peer_of(left[side] = ends[side]);
        set(left[side], IPPROTO_TCP, TCP_KEEPCNT, 3);
        say(ends[!side], "bye");
        CHECK(!close(ends[!side]) && becomes(left[side], POLLRDHUP));
    }
    checkpoint();
    for (int side = 0; side < 2; side++) {
        CHECK(same(peer_of(left[side]), peers[side]) && get(left[side], IPPROTO_TCP, TCP_KEEPCNT) == 3);
        CHECK(hears(left[side], "bye") && hears(left[side], ""));
        say(left[side], "the first write still works");
    }
    return passed();
}
