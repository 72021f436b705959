/* Go's listeners are Multipath TCP where the kernel has it, and their clients plain TCP. */
#include "net.h"

int main(void)
{
    struct address address = ip("127.0.0.1");
    int listener = socket(AF_INET, SOCK_STREAM, IPPROTO_MPTCP);
    if (listener < 0)
        listener = socket(AF_INET, SOCK_STREAM, 0);
    set(listener, SOL_SOCKET, SO_REUSEADDR, 1);
    CHECK(!bind(listener, &address.any, address.size) && !listen(listener, 5));
    int protocol = get(listener, SOL_SOCKET, SO_PROTOCOL);
    int client = connected(SOCK_STREAM, address = name_of(listener)), server = accepted(listener);
    say(client, "old");
    checkpoint();
    say(connected(SOCK_STREAM, address), "new");
    CHECK(hears(server, "old") && hears(accepted(listener), "new"));
    CHECK(get(listener, SOL_SOCKET, SO_PROTOCOL) == protocol);
    return passed();
}
