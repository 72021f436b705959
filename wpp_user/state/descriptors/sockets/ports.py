"""Getting a port back: from the remains of the job's old connections, but never from another program."""

from __future__ import annotations

import errno
import os
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress

from wpp_user.errors import RestoreFailed
from wpp_user.linux import netlink, procfs
from wpp_user.state.descriptors.sockets import options
from wpp_user.state.descriptors.sockets.addresses import Address
from wpp_user.state.descriptors.sockets.handle import Socket
from wpp_user.state.descriptors.sockets.holders import port_holder
from wpp_user.state.descriptors.sockets.options import ON, Setup

# The kernel keeps a closed connection for 60 s in FIN_WAIT2, and then perhaps as long in TIME_WAIT.
_PATIENCE = 130


def reset_on_close(sock: Socket) -> None:
    """The peer is then told at once, and nothing lingers on the port."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def is_ephemeral(port: int) -> bool:
    low, high = map(int, procfs.read("sys", "net/ipv4/ip_local_port_range").split())
    return low <= port <= high


def _bind(sock: Socket, address: Address) -> None:
    try:
        sock.bind(address.raw)
    except OSError as error:
        # The address may come back, as early in a boot; or the port may be shared with what is closing.
        way = "IP_FREEBIND" if error.errno == errno.EADDRNOTAVAIL else None
        if error.errno == errno.EADDRINUSE and sock.type == socket.SOCK_STREAM:
            way = "SO_REUSEADDR"
        if not way or options.read(sock, way) == ON:
            raise
        options.write(sock, way, ON)
        _bind(sock, address)


def _users(address: Address, states: int) -> list[netlink.InetSocket]:
    users = []
    for family in (socket.AF_INET, socket.AF_INET6):
        with suppress(FileNotFoundError):
            users += netlink.inet_sockets(family, socket.IPPROTO_TCP, address.port, states)
    return [user for user in users if address.overlaps(Address(*user.local))]


def is_free(address: Address) -> bool:
    with socket.socket(address.family) as trial, suppress(OSError):
        _bind(trial, address)
        return True
    return False


def has_listener(address: Address) -> bool:
    return bool(_users(address, netlink.LISTENERS))


def _remains(address: Address) -> list[netlink.InetSocket]:
    """The closed TCP connections on a port, if no other program is there."""
    users = _users(address, netlink.EVERY_STATE)
    inodes = {user.inode for user in users if user.inode}
    if inodes and inodes - _own_inodes():
        return []
    return [user for user in users if not user.inode]


def _own_inodes() -> set[int]:
    inodes = set()
    for number in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            inodes.add(os.fstat(int(number)).st_ino)
    return inodes


def _dispel(remnant: netlink.InetSocket) -> None:
    with suppress(OSError):
        netlink.destroy_tcp_socket(remnant)
        return
    # Without root: connect from where its peer was. It answers with a stale ACK, which earns it a reset.
    local, peer = Address(*remnant.local).plain, Address(*remnant.peer).plain
    if peer.is_here() and local.is_here():
        with suppress(OSError), socket.socket(peer.family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.bind(peer.raw)
            sock.connect_ex(local.raw)


def _complaint(sock: Socket, address: Address, verb: str, error: OSError) -> str:
    if error.errno == errno.EADDRINUSE:
        holder = port_holder(address, sock.type)
        reason = f"{holder} holds that port. Stop it and run wpp-restore again."
    elif error.errno == errno.EACCES:
        reason = "that port is for root. Restore as root, or lower net.ipv4.ip_unprivileged_port_start."
    else:
        reason = f"{error.strerror}."
    return f"cannot {verb} {address} again: {reason}"


def obstacle(setup: Setup, address: Address | None, verb: str) -> str | None:
    """Why such a socket could not be made, or be bound there."""
    try:
        with options.create(setup) as trial:
            options.apply(trial, setup)
            try:
                if address:
                    _bind(trial, address)
            except OSError as error:
                assert address
                lingering = error.errno == errno.EADDRINUSE and trial.type == socket.SOCK_STREAM
                if not (lingering and _remains(address)):
                    return _complaint(trial, address, verb, error)
    except RestoreFailed as error:
        return str(error)
    return None


def bind(sock: Socket, address: Address, warn: Callable[[str], None]) -> None:
    """May leave SO_REUSEADDR and IP_FREEBIND set."""
    _insist(lambda: _bind(sock, address), sock, address, "bind to", warn)


def bind_at_once(sock: Socket, address: Address) -> None:
    """Clears old connections out of the way, but does not wait for them."""
    try:
        sock.bind(address.raw)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        for remnant in _remains(address):
            _dispel(remnant)
        sock.bind(address.raw)


def listen(sock: Socket, backlog: int, warn: Callable[[str], None]) -> None:
    """The kernel looks for other users of the port again, and may find some that bind has let pass."""
    _insist(lambda: sock.listen(backlog), sock, Address.of(sock.getsockname()), "listen on", warn)


def _insist(
    call: Callable[[], None], sock: Socket, address: Address, verb: str, warn: Callable[[str], None]
) -> None:
    start, warned = time.monotonic(), False
    remains: list[netlink.InetSocket] | None = None
    while True:
        try:
            return call()
        except OSError as error:
            lingering = error.errno == errno.EADDRINUSE and sock.type == socket.SOCK_STREAM
            before, remains = remains, _remains(address) if lingering else []
            waited = time.monotonic() - start
            # The last of them may have gone just after the attempt, so look twice.
            if before == remains == [] or waited > _PATIENCE:
                raise RestoreFailed(_complaint(sock, address, verb, error)) from None
        for remnant in remains:
            _dispel(remnant)
        if waited > 0.5 and not warned:
            warned = True
            warn(
                f"waiting up to a minute for the kernel to forget the old connections of {address}; "
                "a program that sets SO_REUSEADDR does not have to."
            )
        time.sleep(min(waited, 0.25))
