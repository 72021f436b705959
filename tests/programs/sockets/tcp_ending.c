/* Connections that are half closed, closed, reset and refused. */
#include "net.h"

int main(void)
{
    int listener = listening(SOCK_STREAM, ip("127.0.0.1"));
    struct address address = name_of(listener);
    int half = connected(SOCK_STREAM, address), other_half = accepted(listener);
    say(half, "last words");
    CHECK(!shutdown(half, SHUT_WR));

    int writer = connected(SOCK_STREAM, address), left = accepted(listener);
    size_t total = fill(writer);
    close(writer);

    int rude = connected(SOCK_STREAM, address), reset = accepted(listener);
    say(rude, "so");
    CHECK(!setsockopt(rude, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger)));
    CHECK(!close(rude) && becomes(reset, POLLHUP));

    int refused = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    struct address nobody = name_of(bound(SOCK_STREAM, ip("127.0.0.1")));
    CHECK(connect(refused, &nobody.any, nobody.size) && errno == EINPROGRESS && becomes(refused, POLLHUP));
    checkpoint();
    CHECK(hears(other_half, "last words") && hears(other_half, "") && is_mute(half));
    say(other_half, "reply");
    CHECK(hears(half, "reply"));
    drain(left, total);
    CHECK(hears(left, "") && same(name_of(left), address));
    CHECK(hears(reset, "so") && fails(reset, ECONNRESET));
    CHECK(get(refused, SOL_SOCKET, SO_ERROR) == ECONNREFUSED);
    return passed();
}
