// refused: a Unix socket with out-of-band data
/* A Unix stream with an out-of-band byte. */
#include "net.h"

int main(void)
{
    int pair[2];
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, pair) && send(pair[0], "ab!", 3, MSG_OOB) == 3);
    checkpoint();
    char byte;
    CHECK(recv(pair[1], &byte, 1, MSG_OOB) == 1 && byte == '!' && hears(pair[1], "ab"));
    return passed();
}
