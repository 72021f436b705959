"""Connections that wait in the queues of the job's TCP listeners."""

from __future__ import annotations

import socket
from collections.abc import Iterator
from contextlib import suppress

from wpp_user.linux import netlink
from wpp_user.state.context import Job
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.descriptors.sockets.addresses import Address
from wpp_user.state.descriptors.sockets.own_connects import Key, OwnConnects, doubt, inet_key


def complaint() -> str:
    return f"a TCP listener that has yet to accept a connection with data, {doubt()}"


def is_near(local: Address, peer: Address) -> bool:
    return peer.is_loopback or peer.host == local.host


def _keys(port: int) -> set[Key]:
    return {inet_key(port, True), inet_key(port, False)}


def _listed(states: int) -> Iterator[netlink.InetSocket]:
    for family in (socket.AF_INET, socket.AF_INET6):
        with suppress(FileNotFoundError):
            yield from netlink.inet_sockets(family, socket.IPPROTO_TCP, 0, states)


def hides_data(job: Job, listener: Address, clients: set[int]) -> bool:
    """Whether a connection waits with data that may be the job's, from a socket with one of these inodes.

    0 is a closed one.
    """
    own = job.part(OwnConnects)
    if not own.may_be_queued(_keys(listener.port)):
        return False
    states = 1 << netlink.ESTABLISHED | 1 << netlink.CLOSE_WAIT
    for entry in netlink.inet_sockets(listener.family, socket.IPPROTO_TCP, listener.port, states):
        local, peer = Address(*entry.local), Address(*entry.peer)
        has_data = not entry.inode and entry.unread > (entry.state == netlink.CLOSE_WAIT)
        is_own = is_near(local, peer) and own.may_be_queued([inet_key(local.port, local.is_loopback)])
        if has_data and is_own and listener.overlaps(local):
            client = netlink.tcp_socket(peer.endpoint, local.endpoint)
            if (client.inode if client else 0) in clients:
                return True
    return False


def note_none_queued(job: Job, ports: set[int]) -> None:
    job.part(OwnConnects).note_none_queued(key for port in ports for key in _keys(port))


def _is_in_handshake(key: Key) -> bool:
    return any(
        key in _keys((entry.peer if entry.state == netlink.SYN_SENT else entry.local)[1])
        for entry in _listed(1 << netlink.SYN_SENT | 1 << netlink.SYN_RECV)
    )


def suspicions(job: Job, found: list[Found]) -> Iterator[str]:
    own = {one.stat.st_ino: one for one in found}
    empty: set[Key] = set()
    used: set[Key] = set()
    for entry in _listed(netlink.LISTENERS):
        if entry.inode in own:
            (used if entry.unread else empty).update(_keys(entry.local[1]))
            if entry.unread and hides_data(job, Address(*entry.local), {0, *own}):
                yield own[entry.inode].complaint(complaint())
    job.part(OwnConnects).note_queues(empty, used, _is_in_handshake)
