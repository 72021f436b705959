/* getpeername denies the peer of a raw socket, which has no port. */
// needs: root
#include "net.h"

int main(void)
{
    int experimental = 253, four = socket(AF_INET, SOCK_RAW, experimental), six = socket(AF_INET6, SOCK_RAW, experimental);
    join(four, ip("127.0.0.1"));
    join(six, ip("::1"));
    checkpoint();
    say(four, "four");
    say(six, "six");
    CHECK(becomes(four, POLLIN) && hears(six, "six"));
    return passed();
}
