"""Arrangements that were not restored, or not as they had been. player.py has the steps."""

SHARED = ["tcp", "127.0.0.1", 5001, ["reuseport"], True]
CONNECTION = ["connect", 0, 0, [], True]

REGRESSIONS = {
    "listeners that share a port, one no longer marked so": [
        SHARED,
        SHARED,
        CONNECTION,
        ["option", 2, "reuseport", 0],
    ],
    "ended connections beside old ones on a shared port": [
        SHARED,
        SHARED,
        ["outside_client", 0, False, "stays", True],
        ["close", 0],
        CONNECTION,
        ["close", 1],
        CONNECTION,
    ],
    "a deserted connection beside an old one": [
        ["tcp", "0.0.0.0", 5002, [], True],
        CONNECTION,
        ["close", 1],
        ["outside_client", 0, False, "stays", True],
        ["close", 0],
    ],
    "a reset after the end of the stream": [SHARED, CONNECTION, ["close", 0], ["write", 0, 20]],
    "the options of a waiting connection": [SHARED, ["connect", 0, 0, [], False]],
    "datagrams in one of several sockets on a port": [
        ["udp", "127.0.0.1", 5001, ["reuseaddr"]],
        ["aim", 0, 0, False],
        ["udp", "127.0.0.1", 5001, ["reuseaddr"]],
        ["aim", 0, 0, False],
        ["udp", "127.0.0.1", 5001, ["reuseaddr"]],
    ],
    "a datagram from before a connect": [
        ["udp", "::", 5001, []],
        ["udp", "::1", 5002, []],
        ["aim", 0, 1, False],
        ["udp", "127.0.0.1", 5003, []],
        ["aim", 2, 0, True],
    ],
    "a last packet of one byte, and a pty's copy": [
        ["pipe", True],
        ["write", 0, 20],
        ["write", 0, 1],
        ["pty"],
        ["dup", 0, True],
    ],
    "clients that gave up": [
        SHARED,
        ["outside_client", 0, True, "closes", False],
        ["unix_listener", "stream", "a"],
        ["outside_client", 0, True, "closes", False],
    ],
}
