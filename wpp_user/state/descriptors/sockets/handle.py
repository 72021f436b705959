"""Looking at a socket without changing what its owner will see."""

from __future__ import annotations

import errno
import os
import select
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from wpp_user.linux.fds import readiness
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Saving
from wpp_user.state.descriptors.kind import Found

SO_PEEK_OFF = 42
PEEK = socket.MSG_PEEK | socket.MSG_DONTWAIT

# Quicker to make than socket.socket, which counts with thousands of connections.
Socket = socket.SocketType


@lru_cache(maxsize=1)
def protocol_name(found: Found) -> str:
    """The kernel's name for the protocol, such as "TCPv6"; empty for what is not a socket."""
    if not found.link.startswith(b"socket:["):
        return ""
    return os.getxattr(found.proc_path, "system.sockprotoname").rstrip(b"\0").decode()


class Borrowed:
    """Socket objects for the descriptors of one save. The table closes those, so the objects must not."""

    def __init__(self, saving: Saving) -> None:
        self._sockets: list[Socket] = []
        saving.while_frozen.callback(self._let_go)

    def socket(self, found: Found) -> Socket:
        self._sockets.append(Socket(fileno=found.fd))
        return self._sockets[-1]

    def _let_go(self) -> None:
        for sock in self._sockets:
            sock.detach()


def events(sock: Socket) -> int:
    """What poll reports. Unlike SO_ERROR and most reads, it leaves a pending error in place."""
    return readiness(sock.fileno(), select.POLLIN | select.POLLPRI | select.POLLRDHUP)


@contextmanager
def changed(sock: Socket, level: int, option: int, value: int) -> Iterator[None]:
    before = sock.getsockopt(level, option)
    sock.setsockopt(level, option, value)
    try:
        yield
    finally:
        sock.setsockopt(level, option, before)


def disconnect(sock: Socket) -> None:
    unspecified = bytes(2)
    syscall("connect", sock.fileno(), unspecified, len(unspecified))


def shut_down(sock: Socket, receiving: int, sending: int) -> None:
    for wanted, how in ((receiving, socket.SHUT_RD), (sending, socket.SHUT_WR)):
        try:
            if wanted:
                sock.shutdown(how)
        except OSError as error:
            # An IP socket with no peer says so, and is shut down all the same.
            if error.errno != errno.ENOTCONN:
                raise
