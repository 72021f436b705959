"""Reading a queue of messages while leaving it as it is."""

from __future__ import annotations

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from wpp_user.linux.messages import Control
from wpp_user.state.descriptors.sockets.handle import PEEK, SO_PEEK_OFF, Socket, changed

_CONTROL_ROOM = 4096
_USUAL_SIZE = 1 << 16


class Peeked(NamedTuple):
    data: bytes
    control: Control
    flags: int
    sender: Any


@contextmanager
def peeking(sock: Socket) -> Iterator[Callable[[int, int], Peeked | None]]:
    """Gives a function that returns up to so many bytes from an offset; -1 is the head of the queue."""

    def peek(offset: int, size: int) -> Peeked | None:
        sock.setsockopt(socket.SOL_SOCKET, SO_PEEK_OFF, offset)
        try:
            return Peeked(*sock.recvmsg(size, _CONTROL_ROOM, PEEK | socket.MSG_CMSG_CLOEXEC))
        except BlockingIOError:
            return None

    with changed(sock, socket.SOL_SOCKET, SO_PEEK_OFF, -1):
        yield peek


def each_datagram(peek: Callable[[int, int], Peeked | None]) -> Iterator[Peeked]:
    """From the head on. Behind the head, the kernel skips an empty datagram that was ever peeked at."""
    offset, size = -1, _USUAL_SIZE
    while message := peek(offset, size):
        if message.flags & socket.MSG_TRUNC:
            size *= 8
        else:
            yield message
            offset = max(offset, 0) + len(message.data)
