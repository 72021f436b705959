// refused: a TCP listener that has yet to accept a connection with data
/* The client may have been the job's, and no call reads what it has sent. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM, ip("127.0.0.1")), client = connected(SOCK_STREAM, name_of(listener));
    say(client, "note");
    close(client);
    checkpoint();
    CHECK(hears(accepted(listener), "note"));
    return passed();
}
