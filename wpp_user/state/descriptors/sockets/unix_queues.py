"""What waits in a Unix socket: data, with its senders and the descriptors that go with it."""

from __future__ import annotations

import errno
import os
import select
import socket
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import msgspec

from wpp_native.process import ffi
from wpp_user.linux.fds import unread
from wpp_user.state.context import Job, Saving
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.descriptors.lookup import Table
from wpp_user.state.descriptors.sockets.credentials import UCRED, Credentials, Witness
from wpp_user.state.descriptors.sockets.datagrams import Peeked, each_datagram, peeking
from wpp_user.state.descriptors.sockets.handle import PEEK, SO_PEEK_OFF, Socket, changed

_SCM_PIDFD = 4
_SPARE = 1 << 16


class Message(msgspec.Struct, omit_defaults=True):
    data: bytes
    sender: bytes = b""  # The address of a datagram's sender.
    credentials: Credentials | None = None
    descriptions: list[int] = []


class _Hidden(dict[int, set[bytes]]):
    """By socket, the datagrams that a save has seen ahead of an empty one, which no later peek shows."""

    def __init__(self, job: Job) -> None:
        super().__init__()


def _fds(peeked: Peeked, kind: int = socket.SCM_RIGHTS) -> list[int]:
    return [fd for _, found, data in peeked.control if found == kind for fd in memoryview(data).cast("i")]


def _ucred(peeked: Peeked) -> bytes | None:
    return next((data for _, kind, data in peeked.control if kind == socket.SCM_CREDENTIALS), None)


def capture(saving: Saving, found: Found, sock: Socket, ready: int) -> list[Message]:
    """`ready` is what poll says of it."""
    stream = sock.type == socket.SOCK_STREAM
    if ready & select.POLLPRI:
        raise found.refuse("a Unix socket with out-of-band data")
    if not ready & select.POLLIN or (stream and not unread(sock.fileno())):
        return []
    if ready & select.POLLERR and not stream:  # Here a peek would use up the error.
        if unread(sock.fileno()):
            raise found.refuse("a Unix socket with unread messages behind a pending error")
        return []
    with ExitStack() as undo:
        undo.enter_context(changed(sock, socket.SOL_SOCKET, socket.SO_PASSCRED, 1))
        plain_peek = undo.enter_context(peeking(sock))

        def peek(offset: int, size: int) -> Peeked | None:
            if peeked := plain_peek(offset, size):
                for fd in _fds(peeked) + _fds(peeked, _SCM_PIDFD):
                    undo.callback(os.close, fd)
                if peeked.flags & socket.MSG_CTRUNC:
                    raise found.refuse(
                        "a Unix socket with more descriptors in flight than `ulimit -n` allows"
                    )
            # The end of the stream comes with no credentials, unlike an empty message.
            return peeked if peeked and _ucred(peeked) else None

        if stream:
            parts = _parts_of_stream(found, sock, peek)
        else:
            parts = list(each_datagram(peek))
            _mind_empty_datagrams(saving.job, found, [part.data for part in parts])
        return [_message(saving, found, part, sock.type) for part in parts]


def _message(saving: Saving, found: Found, peeked: Peeked, type: int) -> Message:
    message = Message(peeked.data)
    if type == socket.SOCK_DGRAM and peeked.sender:
        message.sender = os.fsencode(peeked.sender)
    ucred = _ucred(peeked)
    if ucred and UCRED.unpack(ucred)[0]:
        message.credentials = saving.part(Witness).unpack(ucred)
    message.descriptions = [
        saving.part(Table).add_in_flight(os.dup(fd), found.process) for fd in _fds(peeked)
    ]
    return message


def _parts_of_stream(found: Found, sock: Socket, peek: Callable[[int, int], Peeked | None]) -> list[Peeked]:
    parts, offset, total = [], 0, unread(sock.fileno())
    while offset < total:
        # A peek that fills its buffer would still bring the descriptors of later writes.
        if not (part := peek(offset, total - offset + _SPARE)) or not part.data:
            raise found.refuse("a Unix socket with out-of-band data")
        if start := _start_of_last_write(sock, offset, len(part.data)) if _fds(part) else 0:
            plain = [item for item in part.control if item[1] != socket.SCM_RIGHTS]
            parts.append(part._replace(data=part.data[:start], control=plain))
        parts.append(part._replace(data=part.data[start:]))
        offset += len(part.data)
    return parts


def _start_of_last_write(sock: Socket, offset: int, length: int) -> int:
    """A read runs on into the first write that carries descriptors, and they belong to its first byte.

    The kernel copies write by write. If the last byte cannot be stored, it counts only the writes before.
    """
    sock.setsockopt(socket.SOL_SOCKET, SO_PEEK_OFF, offset)
    nowhere: Any = ffi.buffer(ffi.cast("char *", 1), 1)
    try:
        return sock.recvmsg_into([bytearray(length - 1), nowhere], 0, PEEK)[0]
    except OSError as error:
        if error.errno != errno.EFAULT:
            raise
        return 0


def _mind_empty_datagrams(job: Job, found: Found, queue: list[bytes]) -> None:
    hidden, inode = job.part(_Hidden), found.stat.st_ino
    if queue and queue[0] in hidden.get(inode, ()):
        raise found.refuse("a Unix socket with an empty datagram that has waited since an earlier save")
    hidden.pop(inode, None)
    if last := max((place for place, data in enumerate(queue) if not data), default=0):
        hidden[inode] = set(queue[:last])
