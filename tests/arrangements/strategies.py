"""Lists of steps for player.py. Few ports and names, so that the steps meet."""

import select

from hypothesis import strategies as st


def step(name, *arguments):
    return st.tuples(st.just(name), *arguments).map(list)


def among(*values):
    return st.sampled_from(values)


index, flag = st.integers(0, 5), st.booleans()
mostly = among(True, True, True, True, False)
host = among("127.0.0.1", "0.0.0.0", "::", "::1", "127.0.0.2", "::ffff:127.0.0.1")
port = among(5001, 5001, 5001, 5002, 0)
options = among(
    ["reuseport"], ["reuseaddr", "reuseport"], ["reuseaddr"], [], ["v6only"], ["v6only", "reuseport"]
)
ending = among("stays", "closes", "shuts down", "resets")
file_name = among("a", "b", "c")
unix_name = among("a", "b", "/a", "/c", "@a", "@b")
events = among(select.EPOLLIN, select.EPOLLIN | select.EPOLLOUT, select.EPOLLIN | select.EPOLLONESHOT)

tcp_listener = step("tcp", host, port, options, mostly)
unix_listener = step("unix_listener", among("stream", "seqpacket"), unix_name)
connect = step("connect", index, st.integers(0, 6), options, mostly)
write = step("write", index, among(1, 20, 3000))
send_descriptor = step("send_descriptor", index, index, flag)
udp = step("udp", host, port, options)
aim = step("aim", index, index, flag)

ANY = [
    write,
    step("close", index),
    step("dup", index, flag),
    step("read", index),
    step("fork", st.integers(1, 3)),
]
CONNECTIONS = [
    connect,
    connect.map(list),
    step("outside_client", index, flag, ending, flag),
    step("shutdown", index, st.integers(0, 2)),
    step("close_listener", index),
]
OPTION = step("option", index, among("reuseaddr", "reuseport", "keepalive"), st.integers(0, 1))
TCP = [tcp_listener, step("outside_server", port, options, ending), OPTION, *CONNECTIONS]
UDP = [udp, udp.map(list), aim, aim.map(list), OPTION, step("shutdown", index, st.integers(0, 2))]
UNIX = [
    unix_listener,
    step("unix_dgram", st.none() | unix_name),
    step("pair", among("stream", "dgram", "seqpacket")),
    step("unlink", file_name),
    step("rename", file_name, file_name),
    aim,
    send_descriptor,
    *CONNECTIONS,
]
OTHERS = [
    step("pipe", flag),
    step("fifo", file_name, st.integers(0, 2)),
    step("unlink", file_name),
    step("eventfd", index, flag),
    step("timerfd", flag),
    step("pty"),
    step("epoll"),
    step("watch", index, index, events),
    step("pair", among("stream", "dgram")),
    send_descriptor,
]


def theme(first, steps):
    parts = (
        st.lists(first, min_size=1, max_size=3),
        st.lists(st.one_of(*steps, *ANY), min_size=8, max_size=30),
    )
    return st.tuples(*parts).map(lambda both: both[0] + both[1])


arrangements = st.lists(
    st.one_of(
        theme(tcp_listener, TCP),
        theme(unix_listener, UNIX),
        theme(udp, UDP),
        theme(step("epoll"), OTHERS),
        theme(tcp_listener, TCP + UDP + UNIX + OTHERS),
    ),
    min_size=1,
    max_size=3,
).map(lambda themes: [each for steps in themes for each in steps])
