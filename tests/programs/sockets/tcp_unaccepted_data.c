// refused: has sent data which the job has yet to accept on 127.0.0.1
/* No call reads what lies in a connection that has not been accepted. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM, ip("127.0.0.1"));
    say(connected(SOCK_STREAM, name_of(listener)), "early");
    checkpoint();
    CHECK(hears(accepted(listener), "early"));
    return passed();
}
