/* Connections within the job keep their addresses and data, with or without their listener. */
#include "net.h"

int main(void)
{
    int four = listening(SOCK_STREAM, ip("127.0.0.1")), mapped = listening(SOCK_STREAM, ip("::ffff:127.0.0.1"));
    int six = listening(SOCK_STREAM, ip("::1"));
    struct address as_four = ip("127.0.0.1"), names[6];
    as_four.four.sin_port = name_of(mapped).six.sin6_port;
    int ends[6] = {connected(SOCK_STREAM, name_of(four)), 0, connected(SOCK_STREAM, as_four), 0,
                   connected(SOCK_STREAM, name_of(six))};
    ends[1] = accepted(four), ends[3] = accepted(mapped), ends[5] = accepted(six);
    close(six);
    set(ends[0], IPPROTO_TCP, TCP_CORK, 1);
    for (int i = 0; i < 6; i++) {
        names[i] = name_of(ends[i]);
        say(ends[i], i % 2 ? "answer" : "question");
    }
    checkpoint();
    CHECK(get(ends[0], IPPROTO_TCP, TCP_CORK) && !get(ends[0], IPPROTO_TCP, TCP_NODELAY));
    CHECK(same(peer_of(ends[0]), names[1]) && same(peer_of(ends[5]), names[4]));
    for (int i = 0; i < 6; i++)
        CHECK(same(name_of(ends[i]), names[i]) && hears(ends[i], i % 2 ? "question" : "answer"));
    for (int i = 0; i < 6; i++) {
        say(ends[i], "more");
        CHECK(hears(ends[i ^ 1], "more"));
    }
    return passed();
}
