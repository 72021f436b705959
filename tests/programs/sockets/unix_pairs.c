/* Socket pairs of each type: with queues, full, shut down, and with one end closed. */
#include "net.h"

int main(void)
{
    int types[] = {SOCK_STREAM, SOCK_DGRAM, SOCK_SEQPACKET}, open[3][2], shut[3][2], left[3][2], full[2], reset[2];
    for (int i = 0; i < 3; i++) {
        CHECK(!socketpair(AF_UNIX, types[i], 0, open[i]) && !socketpair(AF_UNIX, types[i], 0, shut[i]));
        CHECK(!socketpair(AF_UNIX, types[i], 0, left[i]));
        for (int n = 0; n < 40; n++)
            say(open[i][0], "ab");
        say(open[i][1], "back");
        say(shut[i][0], "over");
        say(left[i][0], "bye");
        CHECK(!shutdown(shut[i][0], SHUT_WR) && !close(left[i][0]));
    }
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, full) && !socketpair(AF_UNIX, SOCK_STREAM, 0, reset));
    size_t total = fill(full[0]);
    int room = get(full[0], SOL_SOCKET, SO_SNDBUF);
    set(full[1], SOL_SOCKET, SO_PEEK_OFF, 5);
    say(reset[0], "ignored");
    say(reset[1], "sorry");
    close(reset[1]);
    checkpoint();
    for (int i = 0; i < 3; i++) {
        for (int n = 0; n < 40; n++)
            CHECK(i ? hears(open[i][1], "ab") : take_over(open[i][1], "ab") < 0);
        CHECK(fails(open[i][1], EAGAIN) && hears(open[i][0], "back"));
        CHECK(peer_is(open[i][0], getpid(), geteuid(), getegid()) && !get(open[i][1], SOL_SOCKET, SO_PASSCRED));
        say(shut[i][1], "still");
        CHECK(is_mute(shut[i][0]) && hears(shut[i][1], "over") && hears(shut[i][0], "still"));
        CHECK(hears(left[i][1], "bye"));
        CHECK(types[i] == SOCK_DGRAM ? send(left[i][1], "x", 1, 0) < 0 && errno == ECONNREFUSED
                                     : hears(left[i][1], "") && is_mute(left[i][1]));
    }
    CHECK(get(full[1], SOL_SOCKET, SO_PEEK_OFF) == 5 && get(full[0], SOL_SOCKET, SO_SNDBUF) == room);
    drain(full[1], total);
    CHECK(hears(reset[0], "sorry") && fails(reset[0], ECONNRESET));
    return passed();
}
