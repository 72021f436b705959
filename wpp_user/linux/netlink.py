"""Socket diagnostics (sock_diag(7)): what the kernel knows about a socket and no getsockopt tells."""

from __future__ import annotations

import os
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

ESTABLISHED, SYN_SENT, SYN_RECV, FIN_WAIT1, FIN_WAIT2, TIME_WAIT = range(1, 7)
CLOSE, CLOSE_WAIT, LAST_ACK, LISTEN, CLOSING = range(7, 12)
RECEIVE_SHUT, SEND_SHUT = 1, 2
LISTENERS = 1 << LISTEN

_SOCK_DIAG = 4
_ERROR, _DONE, _BY_FAMILY, _DESTROY = 2, 3, 20, 21
_REQUEST, _ACK, _DUMP = 1, 4, 0x300
EVERY_STATE = 0xFFFFFFFF
_ANY_COOKIE = b"\xff" * 8
_HEADER = struct.Struct("IHH8x")

_UNIX_NAME, _UNIX_FILE, _UNIX_PEER, _UNIX_PENDING, _UNIX_QUEUES, _UNIX_SHUTDOWN = 0, 1, 2, 3, 4, 6
_UNIX_SHOWN = sum(1 << part for part in (_UNIX_NAME, _UNIX_FILE, _UNIX_PEER, _UNIX_PENDING, _UNIX_QUEUES))
_INET_SHUTDOWN = 8
_PACKET_GROUPS, _PACKET_RINGS, _PACKET_FANOUT, _PACKET_SHOWN = 1, {2, 3}, 4, 14

Endpoint = tuple[str, int]


def _ask(request: bytes, flags: int = 0, kind: int = _BY_FAMILY) -> Iterator[bytes]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _SOCK_DIAG) as link:
        link.send(_HEADER.pack(_HEADER.size + len(request), kind, _REQUEST | flags) + request)
        while True:
            replies, start = link.recv(1 << 16), 0
            while start < len(replies):
                length, kind, _ = _HEADER.unpack_from(replies, start)
                body = replies[start + _HEADER.size : start + length]
                if kind in (_ERROR, _DONE):
                    if error := -struct.unpack_from("i", body)[0]:
                        raise OSError(error, os.strerror(error))
                    return
                yield body
                start += length + -length % 4
            if not flags:
                return


def _attributes(body: bytes, start: int) -> dict[int, bytes]:
    found = {}
    while start < len(body):
        length, kind = struct.unpack_from("HH", body, start)
        found[kind] = body[start + 4 : start + length]
        start += length + -length % 4
    return found


class UnixSocket(NamedTuple):
    inode: int
    state: int
    peer: int  # Its inode; 0 if there is none, if it is closed, or if it is not yet accepted.
    file: int  # The low 32 bits of the inode that it is bound to.
    pending: list[int]  # For each connection that a listener has not accepted, as `peer`.
    backlog: int  # Of any other than a listener, the memory taken by what it has sent.
    shutdown: int
    address: bytes


def unix_sockets(inode: int = 0, states: int = EVERY_STATE) -> list[UnixSocket]:
    """The one with that inode, or all of this network namespace."""
    request = struct.pack("B3xIII", socket.AF_UNIX, states, inode, _UNIX_SHOWN) + _ANY_COOKIE
    return [_unix_socket(body) for body in _ask(request, 0 if inode else _DUMP)]


def _unix_socket(body: bytes) -> UnixSocket:
    state, inode = struct.unpack_from("2xBxI", body)
    parts = _attributes(body, 16)
    words = {kind: memoryview(part).cast("I").tolist() for kind, part in parts.items() if len(part) % 4 == 0}
    name = parts.get(_UNIX_NAME, b"")
    return UnixSocket(
        inode,
        state,
        words.get(_UNIX_PEER, [0])[0],
        words.get(_UNIX_FILE, [0])[0],
        words.get(_UNIX_PENDING, []),
        words[_UNIX_QUEUES][1],
        parts[_UNIX_SHUTDOWN][0],
        name if name.startswith(b"\0") else name.rstrip(b"\0"),
    )


class InetSocket(NamedTuple):
    family: int
    state: int
    local: Endpoint
    peer: Endpoint
    inode: int  # 0 if no process has it: it is closed, or not yet accepted.
    shutdown: int
    identity: bytes
    unread: int  # A FIN counts as a byte. For a listener, the connections that wait.


def _inet_request(family: int, protocol: int, identity: bytes, states: int = EVERY_STATE) -> bytes:
    return struct.pack("BB2xI", family, protocol, states) + identity


def _inet_socket(body: bytes) -> InetSocket:
    family, state, port, peer_port, host, peer_host = struct.unpack_from("!BB2xHH16s16s", body)
    size = 4 if family == socket.AF_INET else 16
    return InetSocket(
        family,
        state,
        (socket.inet_ntop(family, host[:size]), port),
        (socket.inet_ntop(family, peer_host[:size]), peer_port),
        struct.unpack_from("I", body, 68)[0],
        _attributes(body, 72).get(_INET_SHUTDOWN, b"\0")[0],
        body[4:52],
        struct.unpack_from("I", body, 56)[0],
    )


def inet_sockets(family: int, protocol: int, port: int, states: int = EVERY_STATE) -> list[InetSocket]:
    """Those with this local port, or with any for 0. Unless only listeners are asked for, it is slow."""
    request = _inet_request(family, protocol, struct.pack("!H38x", port) + _ANY_COOKIE, states)
    return [_inet_socket(body) for body in _ask(request, _DUMP)]


def tcp_socket(local: Endpoint, peer: Endpoint) -> InetSocket | None:
    """The end of a connection that has these addresses, if it is on this machine."""
    family = socket.AF_INET6 if ":" in local[0] else socket.AF_INET
    hosts = (socket.inet_pton(family, host) for host, _ in (local, peer))
    identity = struct.pack("!HH16s16s4x", local[1], peer[1], *hosts) + _ANY_COOKIE
    try:
        (found,) = map(_inet_socket, _ask(_inet_request(family, socket.IPPROTO_TCP, identity)))
    except FileNotFoundError:
        return None
    return None if found.state == LISTEN else found


def destroy_tcp_socket(found: InetSocket) -> None:
    """Needs CAP_NET_ADMIN."""
    list(_ask(_inet_request(found.family, socket.IPPROTO_TCP, found.identity), _ACK, _DESTROY))


class PacketSocket(NamedTuple):
    memberships: list[tuple[int, int, int, bytes]]  # Interface, how often, type and address.
    has_ring: bool
    fanout: int | None  # As for PACKET_FANOUT.


def packet_socket(inode: int) -> PacketSocket | None:
    request = struct.pack("B3xII", socket.AF_PACKET, 0, _PACKET_SHOWN) + _ANY_COOKIE
    for body in _ask(request, _DUMP):
        if struct.unpack_from("4xI", body)[0] == inode:
            parts = _attributes(body, 16)
            groups = struct.iter_unpack("IIHH32s", parts.get(_PACKET_GROUPS, b""))
            return PacketSocket(
                [(index, count, type, address[:size]) for index, count, type, size, address in groups],
                bool(_PACKET_RINGS & parts.keys()),
                struct.unpack("I", parts[_PACKET_FANOUT])[0] if _PACKET_FANOUT in parts else None,
            )
    return None
