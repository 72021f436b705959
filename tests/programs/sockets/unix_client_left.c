// refused: a connection whose client has left
/* Nothing even shows whether a client that has left had sent something. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM, named("@door")), client = connected(SOCK_STREAM, named("@door"));
    say(client, "note");
    close(client);
    checkpoint();
    CHECK(hears(accepted(listener), "note"));
    return passed();
}
