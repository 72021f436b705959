// refused: a TCP socket with MD5 or TCP-AO keys
/* The kernel does not give keys back. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM, ip("127.0.0.1"));
    struct tcp_md5sig key = {.tcpm_addr.ss_family = AF_INET, .tcpm_keylen = 3, .tcpm_key = "key"};
    CHECK(!setsockopt(listener, IPPROTO_TCP, TCP_MD5SIG, &key, sizeof key));
    checkpoint();
    key.tcpm_keylen = 0; /* Removes it. */
    CHECK(!setsockopt(listener, IPPROTO_TCP, TCP_MD5SIG, &key, sizeof key));
    return passed();
}
