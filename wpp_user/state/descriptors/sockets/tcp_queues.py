"""The bytes on their way through a TCP connection.

Only root can read a send queue. But when both ends are on this machine, the receiver can be given room
for all of it, and a receive queue is open to a peek. To the job that looks like the network doing its work.
"""

from __future__ import annotations

import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from wpp_user.state.descriptors.sockets import options
from wpp_user.state.descriptors.sockets.handle import PEEK, SEND, SO_PEEK_OFF, Socket, changed, unread

_RECEIVE_LOCK = 2
# Longer than the timer that resends a lost segment.
_PATIENCE = 0.5


def peek(sock: Socket, most: int = options.LARGEST_BUFFER) -> bytes:
    # A peek at an empty queue would use up a pending error.
    if not (count := unread(sock)):
        return b""
    with ExitStack() as stack:
        with suppress(OSError):  # TCP has this option from Linux 6.9.
            stack.enter_context(changed(sock, socket.SOL_SOCKET, SO_PEEK_OFF, -1))
        return sock.recv(min(count, most), PEEK)


def has_urgent_mark(sock: Socket) -> bool:
    """The count of unread bytes stops at the mark, unless urgent data is inline."""
    with changed(sock, socket.SOL_SOCKET, socket.SO_OOBINLINE, 0):
        before_mark = unread(sock)
    with changed(sock, socket.SOL_SOCKET, socket.SO_OOBINLINE, 1):
        return unread(sock) != before_mark


@contextmanager
def _room(sock: Socket) -> Iterator[None]:
    """Makes the receive buffer as large as this user can."""
    with ExitStack() as undo:
        size = options.read(sock, "SO_RCVBUF")
        locks = None
        with suppress(OSError):  # From Linux 5.14.
            locks = options.read(sock, "SO_BUF_LOCK")
            undo.callback(options.write, sock, "SO_BUF_LOCK", locks)
        # A size that the kernel chose may be more than can be set again. It is free to grow anyway.
        if locks and locks[0] & _RECEIVE_LOCK:
            undo.callback(options.write, sock, "SO_RCVBUF", size)
            options.write(sock, "SO_BUF_LOCK", struct.pack("i", locks[0] & ~_RECEIVE_LOCK))
        undo.callback(options.write, sock, "TCP_WINDOW_CLAMP", options.read(sock, "TCP_WINDOW_CLAMP"))
        # The kernel makes room for this mark, up to tcp_rmem, which is usually far above rmem_max.
        with changed(sock, socket.SOL_SOCKET, socket.SO_RCVLOWAT, options.LARGEST_BUFFER):
            pass
        if locks:
            grown = options.read(sock, "SO_RCVBUF")
            with suppress(PermissionError):
                sock.setsockopt(socket.SOL_SOCKET, options.FORCED["SO_RCVBUF"], options.LARGEST_BUFFER)
                undo.callback(options.write, sock, "SO_RCVBUF", grown)
        yield


def _acknowledge(receiver: Socket) -> None:
    """Tells the sender now what has arrived and how much room there is."""
    receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
    peek(receiver, 1)


def pull(receiver: Socket, arrived: Callable[[], bool]) -> bool:
    """Lets data flow to `receiver` until all has `arrived`. Returns False if the flow stops before."""
    if arrived():
        return True
    _acknowledge(receiver)
    if arrived():
        return True
    with _room(receiver):
        count, since = -1, 0.0
        while not arrived():
            _acknowledge(receiver)
            if unread(receiver) != count:
                count, since = unread(receiver), time.monotonic()
            elif time.monotonic() - since > _PATIENCE:
                return False
            else:
                time.sleep(0.0002)
    return True


@contextmanager
def pushing(sender: Socket) -> Iterator[None]:
    """Sends what the sender holds back in the hope of more."""
    with (
        changed(sender, socket.IPPROTO_TCP, socket.TCP_CORK, 0),
        changed(sender, socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    ):
        yield


def refill(sender: Socket, receiver: Socket, data: bytes, delivered: bool) -> bool:
    """Sends `data`, and if it must be `delivered` waits for that. Returns whether there was room."""
    rest = memoryview(data)

    def done() -> bool:
        nonlocal rest
        with suppress(BlockingIOError):
            while rest:
                rest = rest[sender.send(rest, SEND) :]
        return unread(receiver) == len(data) if delivered else not rest

    return not data or pull(receiver, done)
