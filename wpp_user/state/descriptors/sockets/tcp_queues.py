"""The bytes on their way through a TCP connection.

Only root can read a send queue. But when both ends are on this machine, the receiver can be given room
for all of it, and a receive queue is open to a peek. To the job that looks like the network doing its work.
"""

from __future__ import annotations

import errno
import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from wpp_user.linux.fds import undelivered, unread
from wpp_user.linux.messages import SEND
from wpp_user.linux.syscalls import syscall
from wpp_user.state.descriptors.sockets import options
from wpp_user.state.descriptors.sockets.handle import PEEK, SO_PEEK_OFF, Socket, changed

_SO_BUF_LOCK, _RECEIVE_LOCK = 72, 2
_TCP_REPAIR, _TCP_REPAIR_QUEUE, _TCP_QUEUE_SEQ = 19, 20, 21
_TCP_ZEROCOPY_RECEIVE, _TCP_INQ = 35, 36
_RECEIVE_QUEUE, _SEND_QUEUE, _OFF_QUIETLY = 1, 2, -1
_LARGEST_SEGMENT = 1 << 20
_STEP = 1 << 17
# Longer than the timer that resends a lost segment.
_PATIENCE = 0.5


@contextmanager
def _from_the_start(sock: Socket) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(OSError):  # TCP has this option from Linux 6.9.
            stack.enter_context(changed(sock, socket.SOL_SOCKET, SO_PEEK_OFF, -1))
        yield


def peek(sock: Socket, most: int = options.LARGEST_BUFFER) -> bytes:
    # A peek at an empty queue would use up a pending error.
    if not (count := unread(sock.fileno())):
        return b""
    with _from_the_start(sock):
        return sock.recv(min(count, most), PEEK)


def has_ended(sock: Socket) -> bool:
    """Whether a connection that has been reset had received a FIN. A read would use up the error."""
    if count := unread(sock.fileno()):
        with changed(sock, socket.IPPROTO_TCP, _TCP_INQ, 1), _from_the_start(sock):  # This count has the FIN.
            control = sock.recvmsg(1, 1024, PEEK)[1]
        return any(kind == _TCP_INQ and memoryview(data).cast("i")[0] > count for _, kind, data in control)
    try:
        request, size = bytearray(16), bytearray(struct.pack("i", 16))
        syscall("getsockopt", sock.fileno(), socket.IPPROTO_TCP, _TCP_ZEROCOPY_RECEIVE, request, size)
    except OSError as error:
        return error.errno == errno.EIO
    return False


def has_urgent_mark(sock: Socket) -> bool:
    """The count of unread bytes stops at the mark, unless urgent data is inline."""
    with changed(sock, socket.SOL_SOCKET, socket.SO_OOBINLINE, 0):
        before_mark = unread(sock.fileno())
    with changed(sock, socket.SOL_SOCKET, socket.SO_OOBINLINE, 1):
        return unread(sock.fileno()) != before_mark


def whole_stream(sender: Socket, receiver: Socket, has_fin: bool) -> bytes | None:
    """All that `receiver` has yet to read; None if some of it is out of reach."""
    if not undelivered(sender.fileno()):
        return peek(receiver)
    with suppress(PermissionError):
        return _read_both_queues(sender, receiver, has_fin)
    # A sender may hold data back in the hope of more.
    with (
        changed(sender, socket.IPPROTO_TCP, socket.TCP_CORK, 0),
        changed(sender, socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    ):
        return peek(receiver) if pull(receiver, lambda: not undelivered(sender.fileno())) else None


@contextmanager
def _repairing(sock: Socket, queue: int) -> Iterator[int]:
    """Gives the sequence number at the end of that queue."""
    with changed(sock, socket.SOL_SOCKET, socket.SO_REUSEADDR, 0):  # Repair mode overwrites it.
        sock.setsockopt(socket.IPPROTO_TCP, _TCP_REPAIR, 1)
        try:
            with changed(sock, socket.IPPROTO_TCP, _TCP_REPAIR_QUEUE, queue):
                yield sock.getsockopt(socket.IPPROTO_TCP, _TCP_QUEUE_SEQ)
        finally:
            sock.setsockopt(socket.IPPROTO_TCP, _TCP_REPAIR, _OFF_QUIETLY)


def _read_both_queues(sender: Socket, receiver: Socket, has_fin: bool) -> bytes:
    def received() -> int:
        with _repairing(receiver, _RECEIVE_QUEUE) as sequence:
            return sequence

    with _repairing(sender, _SEND_QUEUE) as written:
        # The first segment may be acknowledged in part, and is still given whole.
        unacknowledged = sender.recv(undelivered(sender.fileno()) + _LARGEST_SEGMENT, PEEK)
    while True:
        before, data = received(), peek(receiver)
        if received() == before:
            missing = max((written - before) % (1 << 32) - has_fin, 0)
            return data + unacknowledged[len(unacknowledged) - missing :]


@contextmanager
def _growing(sock: Socket) -> Iterator[None]:
    """Undoes what _grow does to settings of the program. A size that the kernel chose stays grown."""
    with ExitStack() as undo:
        with suppress(OSError):  # From Linux 5.14.
            locks = sock.getsockopt(socket.SOL_SOCKET, _SO_BUF_LOCK)
            undo.enter_context(changed(sock, socket.SOL_SOCKET, _SO_BUF_LOCK, locks & ~_RECEIVE_LOCK))
            if locks & _RECEIVE_LOCK:
                undo.callback(options.write, sock, "SO_RCVBUF", options.read(sock, "SO_RCVBUF"))
        undo.callback(options.write, sock, "TCP_WINDOW_CLAMP", options.read(sock, "TCP_WINDOW_CLAMP"))
        yield


def _grow(sock: Socket, count: int) -> None:
    """Makes room for so many bytes, if this user can."""
    # The kernel does that for this mark, up to tcp_rmem, which is usually far above rmem_max.
    with changed(sock, socket.SOL_SOCKET, socket.SO_RCVLOWAT, count):
        limited = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT) < count
    if limited:
        with suppress(PermissionError):
            sock.setsockopt(socket.SOL_SOCKET, options.FORCED["SO_RCVBUF"], count)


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
    with _growing(receiver):
        count, room, since = -1, 0, 0.0
        while not arrived():
            if unread(receiver.fileno()) != count:
                count, since = unread(receiver.fileno()), time.monotonic()
            elif time.monotonic() - since > _PATIENCE:
                return False
            else:
                # In steps, since a busy sender will fill whatever is left, and the next save needs more.
                room = min(max(room, count) * 9 // 8 + _STEP, 4 * (count + _STEP), options.LARGEST_BUFFER)
                _grow(receiver, room)
                time.sleep(0.0001)
            _acknowledge(receiver)
    return True


def refill(sender: Socket, receiver: Socket, data: bytes) -> bool:
    """Puts `data` into the receiver's queue. Returns whether there was room."""
    rest = memoryview(data)

    def arrived() -> bool:
        nonlocal rest
        with suppress(BlockingIOError):
            while rest:
                rest = rest[sender.send(rest, SEND) :]
        return unread(receiver.fileno()) == len(data)

    return not data or pull(receiver, arrived)
