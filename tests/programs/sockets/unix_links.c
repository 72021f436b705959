/* Whatever led to a socket's file still leads to the socket. */
#include "net.h"

int main(void)
{
    char path[32];
    int listener = listening(SOCK_STREAM, named("door"));
    sprintf(path, "/proc/self/fd/%d", open("door", O_PATH));
    CHECK(!link("door", "gate"));
    checkpoint();
    say(connected(SOCK_STREAM, named("gate")), "by link");
    say(connected(SOCK_STREAM, named(path)), "by handle");
    CHECK(hears(accepted(listener), "by link") && hears(accepted(listener), "by handle"));
    return passed();
}
