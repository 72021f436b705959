/* Sockets that share a port, were shut down or were refused keep their options and can still be used. */
#include "net.h"

int main(void)
{
    int first = socket(AF_INET, SOCK_STREAM, 0), second = socket(AF_INET, SOCK_STREAM, 0);
    struct address address = ip("127.0.0.1");
    set(first, SOL_SOCKET, SO_REUSEADDR, 1);
    set(second, SOL_SOCKET, SO_REUSEADDR, 1);
    CHECK(!bind(first, &address.any, address.size));
    address = name_of(first);
    CHECK(!bind(second, &address.any, address.size));
    set(first, SOL_SOCKET, SO_REUSEADDR, 0);

    int shut = socket(AF_INET, SOCK_STREAM, 0), refused = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    set(shut, SOL_SOCKET, SO_KEEPALIVE, 1);
    set(refused, SOL_SOCKET, SO_KEEPALIVE, 1);
    CHECK(shutdown(shut, SHUT_RD) && connect(refused, &address.any, address.size) && becomes(refused, POLLHUP));
    checkpoint();
    CHECK(same(name_of(first), address) && same(name_of(second), address) && !get(first, SOL_SOCKET, SO_REUSEADDR));
    CHECK(get(shut, SOL_SOCKET, SO_KEEPALIVE) && becomes(shut, POLLRDHUP) && !listen(shut, 1));
    CHECK(get(refused, SOL_SOCKET, SO_KEEPALIVE) && get(refused, SOL_SOCKET, SO_ERROR) == ECONNREFUSED);
    return passed();
}
