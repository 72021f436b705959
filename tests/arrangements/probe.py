"""What a program can observe of its descriptors, in words that are the same in any undisturbed run.

Left out: ports that the kernel chose, which of several sockets on one port got something, and connections to
the outside, which come back closed.
"""

import ctypes
import errno
import fcntl
import os
import select
import socket
import stat
import struct
import termios
import zlib
from collections import namedtuple
from contextlib import contextmanager, suppress

Item = namedtuple("Item", "name kind fd outside")

LISTENERS = ("tcp listener", "unix listener")
SOCKETS = (*LISTENERS, "tcp", "tcp idle", "udp", "unix", "unix dgram")
OPTIONS = {
    "reuseaddr": (socket.SOL_SOCKET, socket.SO_REUSEADDR),
    "reuseport": (socket.SOL_SOCKET, socket.SO_REUSEPORT),
    "keepalive": (socket.SOL_SOCKET, socket.SO_KEEPALIVE),
    "v6only": (socket.IPPROTO_IPV6, socket.IPV6_V6ONLY),
}
TEST_PORT = 4000
FIRST_EPHEMERAL = 32768
_LARGE_FILE = 0o100000
libc = ctypes.CDLL(None)


@contextmanager
def as_socket(fd):
    sock = socket.socket(fileno=fd)
    try:
        yield sock
    finally:
        sock.detach()


def outcome(call, *arguments):
    try:
        return call(*arguments)
    except OSError as error:
        return errno.errorcode.get(error.errno)


def ready(fd, timeout=0):
    poller = select.poll()
    poller.register(fd, select.POLLIN | select.POLLOUT | select.POLLRDHUP | select.POLLPRI)
    return sum(events for _, events in poller.poll(timeout))


def way_to(fd, variant):
    """The family, type and address with which a client reaches a socket."""
    with as_socket(fd) as sock:
        address = sock.getsockname()
        if sock.family == socket.AF_UNIX:
            if not address:
                raise OSError
            return sock.family, sock.type, os.fsdecode(address)
        host = address[0].removeprefix("::ffff:")
        if host == "0.0.0.0":
            host = ["127.0.0.1", "127.0.0.2", "::ffff:127.0.0.1"][variant % 3]
        elif host == "::":
            host = "127.0.0.1" if variant % 2 and not sock.getsockopt(*OPTIONS["v6only"]) else "::1"
        return socket.AF_INET6 if ":" in host else socket.AF_INET, sock.type, (host, address[1])


def connect(sock, address):
    with suppress(BlockingIOError):
        sock.connect(address)
    if sock.family != socket.AF_UNIX:
        ready(sock.fileno(), None)
        sock.connect(address)


def accept_all(fd):
    with as_socket(fd) as listener, suppress(OSError):
        while True:
            sock = listener.accept()[0]
            sock.setblocking(False)
            yield sock


def names(item):
    if item.kind in SOCKETS:
        with as_socket(item.fd) as sock:
            return sock.getsockname(), outcome(sock.getpeername)
    return None


def fingerprint(item):
    """What differs from run to run, but must not change within one."""
    if item.kind not in SOCKETS:
        return None
    unread = fcntl.ioctl(item.fd, termios.FIONREAD, bytes(4)) if item.kind == "udp" else None
    return names(item), options(item), unread


def options(item):
    with as_socket(item.fd) as sock:
        # A bind to one IPv6 address sets v6only, which then has no effect.
        is_wildcard = sock.getsockname()[:1] == ("::",)
        return [
            outcome(sock.getsockopt, *one) for name, one in OPTIONS.items() if name != "v6only" or is_wildcard
        ]


def plain(address):
    if isinstance(address, tuple):
        return address[0], address[1] if address[1] < FIRST_EPHEMERAL else "any"
    return address.replace(os.getcwd(), "") if isinstance(address, str) else address


def write(item, data):
    return os.write(item.fd, struct.pack("Q", len(data)) if item.kind == "eventfd" else data)


def read_once(item, size):
    if item.kind == "epoll":
        room = ctypes.create_string_buffer(12 * 256)
        count = libc.epoll_wait(item.fd, room, 256, 0)
        return sorted(struct.iter_unpack("=IQ", room.raw[: 12 * count]))
    return os.read(item.fd, 8 if item.kind.endswith("fd") else size)


def short(data):
    return data if len(data) < 60 else (len(data), zlib.crc32(data))


class Probe:
    def __init__(self, items, tcp_listeners):
        self.tcp_listeners = tcp_listeners
        self.items = [item for item in items if not item.outside]
        self.lines = []

    def note(self, *words):
        self.lines.append(words)

    def describe(self, item):
        flags = fcntl.fcntl(item.fd, fcntl.F_GETFL) & ~_LARGE_FILE
        self.note(item.name, "flags", flags, os.get_inheritable(item.fd))
        if item.kind not in (*LISTENERS, "udp", "epoll"):
            self.note(item.name, "poll", ready(item.fd))
        if item.kind in SOCKETS:
            self.note(item.name, "names", *map(plain, names(item)))
            # A connection inherits them from whichever listener took it.
            if item.kind != "tcp" or self.tcp_listeners == 1:
                self.note(item.name, "options", options(item))

    def receive(self, item):
        """One message. Descriptors that come with it join the others."""
        if item.kind not in SOCKETS:
            return read_once(item, 1 << 20), None
        with as_socket(item.fd) as sock:
            data, control, _, sender = sock.recvmsg(1 << 20, 256, socket.MSG_DONTWAIT)
        for _, _, fd in control:
            kind, outside = data[data.rindex(b"<") + 1 : -1].decode().split("|")
            self.adopt(Item(f"{kind} from {item.name}", kind, *struct.unpack("i", fd), outside == "1"))
        return data, plain(sender)

    def adopt(self, item):
        if not item.outside:
            self.items.append(item)
            self.describe(item)

    def drain(self, item):
        got, stream = [], item.kind in ("tcp", "pty")
        for _ in range(200):
            result = outcome(self.receive, item)
            if isinstance(result, str) or not result[0]:
                got.append(result)
                if result not in ("ECONNRESET", "ECONNREFUSED"):
                    break
            elif stream and got and isinstance(got[-1], tuple):
                got[-1] = (got[-1][0] + result[0], None)
            else:
                got.append(result)
        return [one if isinstance(one, str) else (short(one[0]), one[1]) for one in got]

    def drain_all(self):
        datagrams = []
        for item in self.items:
            if item.kind == "udp":
                with as_socket(item.fd) as sock:
                    port = plain(sock.getsockname())[1]
                datagrams += [
                    (port, one[0], endpoint(one[1]))
                    for one in self.drain(item)
                    if isinstance(one, tuple) and one[0]
                ]
            elif item.kind not in (*LISTENERS, "epoll"):
                self.note(item.name, "reads", self.drain(item))
        self.note("datagrams", sorted(map(str, datagrams)))

    def poll_sets(self):
        for item in self.items:
            if item.kind == "epoll":
                self.note(item.name, "reports", read_once(item, 0))

    def accept_own(self):
        for kind, sock, own in accept_in_order(self.items, LISTENERS):
            self.adopt(Item(f"accepted {len(self.items)}", kind, sock.detach(), not own))

    def call_listeners(self):
        for item in self.items:
            if item.kind in LISTENERS:
                family, type, address = way_to(item.fd, 0)
                with socket.socket(family, type | socket.SOCK_NONBLOCK) as client:
                    result = outcome(connect, client, address)
                    takers = [one for one in self.items if one.kind == item.kind and list(accept_all(one.fd))]
                self.note(
                    item.name,
                    "is called",
                    result,
                    len(takers) if family != socket.AF_UNIX else [one.name for one in takers],
                )

    def list_files(self):
        for name in sorted(os.listdir(".")):
            mode = os.lstat(name).st_mode
            if stat.S_ISSOCK(mode):
                with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as caller:
                    self.note(
                        name, oct(mode), outcome(caller.sendto, name.encode(), socket.MSG_DONTWAIT, name)
                    )
            elif not stat.S_ISREG(mode):
                self.note(name, oct(mode))


def accept_in_order(items, kinds):
    """Empties all listeners, since the kernel picks at random among those that share a port."""
    waiting = [
        (rank_of(sock, items), item.kind.split()[0], sock)
        for item in items
        if item.kind in kinds
        for sock in accept_all(item.fd)
    ]
    waiting.sort(key=lambda one: len(items) if one[0] is None else one[0])
    return [(kind, sock, rank is not None) for rank, kind, sock in waiting]


def rank_of(sock, items):
    """The place among `items` of a new connection's client; None if it is not there."""
    if sock.family == socket.AF_UNIX:
        pid = struct.unpack("i8x", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
        return 0 if pid == os.getpid() else None
    ends = [endpoint(outcome(call)) for call in (sock.getpeername, sock.getsockname)]
    for rank, item in enumerate(items):
        if item.kind == "tcp" and list(map(endpoint, names(item))) == ends:
            return rank
    return None


def endpoint(address):
    return (address[0].removeprefix("::ffff:"), address[1]) if isinstance(address, tuple) else None


def observe(items, fingerprints, tcp_listeners):
    probe = Probe(items, tcp_listeners)
    for item in probe.items:
        probe.describe(item)
        if item.name in fingerprints and fingerprint(item) != fingerprints[item.name]:
            probe.note(item.name, "has changed from", fingerprints[item.name], "to", fingerprint(item))
    probe.poll_sets()
    probe.drain_all()
    probe.accept_own()
    probe.drain_all()
    for item in probe.items:
        if item.kind not in (*LISTENERS, "epoll", "timerfd"):
            result = outcome(write, item, item.name.encode())
            probe.note(item.name, "writes", None if item.kind == "udp" else result)
    probe.list_files()
    probe.poll_sets()
    probe.drain_all()
    probe.call_listeners()
    while probe.items:
        os.close(probe.items.pop().fd)
        quiet = (*LISTENERS, "udp", "epoll")
        probe.note("after a close", [ready(item.fd) for item in probe.items if item.kind not in quiet])
    return probe.lines
