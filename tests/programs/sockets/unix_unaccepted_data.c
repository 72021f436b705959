// refused: has sent data which the job has yet to accept on @
/* No call reads what lies in a connection that has not been accepted. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM, named("@door"));
    say(connected(SOCK_STREAM, named("@door")), "early");
    checkpoint();
    CHECK(hears(accepted(listener), "early"));
    return passed();
}
