// refused: a TCP connection with urgent data
/* The urgent byte has been read, but its mark still divides the stream. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM, ip("127.0.0.1"));
    int client = connected(SOCK_STREAM, name_of(listener)), server = accepted(listener);
    CHECK(send(client, "ab!", 3, MSG_OOB) == 3 && becomes(server, POLLPRI));
    CHECK(recv(server, &(char){0}, 1, MSG_OOB) == 1);
    say(client, "cd");
    checkpoint();
    CHECK(hears(server, "ab") && hears(server, "cd"));
    return passed();
}
