// refused: a corked UDP socket with half a datagram
/* No call reads a datagram that is still being put together. */
#include "net.h"

int main(void)
{
    int receiver = bound(SOCK_DGRAM, ip("::1")), sender = connected(SOCK_DGRAM, name_of(receiver));
    CHECK(send(sender, "first ", 6, MSG_MORE) == 6);
    checkpoint();
    say(sender, "second");
    CHECK(hears(receiver, "first second"));
    return passed();
}
