"""Socket messages that another process sends."""

from __future__ import annotations

import socket
import struct
from collections.abc import Sequence

from wpp_user.linux.remote import Call, Remote

SEND = socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL

Control = list[tuple[int, int, bytes]]


def unix_address(name: bytes) -> bytes:
    return struct.pack("H", socket.AF_UNIX) + name


def rights(fds: Sequence[int]) -> tuple[int, int, bytes]:
    return socket.SOL_SOCKET, socket.SCM_RIGHTS, struct.pack(f"{len(fds)}i", *fds)


def queue_sendmsg(remote: Remote, number: int, data: bytes, address: bytes, control: Control) -> Call:
    """It may fail."""
    buffer = remote.buffer
    packed = b"".join(
        (struct.pack("Qii", socket.CMSG_LEN(len(body)), level, kind) + body).ljust(
            socket.CMSG_SPACE(len(body)), b"\0"
        )
        for level, kind, body in control
    )
    iovec = buffer(struct.pack("QQ", buffer(data).address, len(data)))
    name = buffer(address).address if address else 0
    header = struct.pack("7Q", name, len(address), iovec.address, 1, buffer(packed).address, len(packed), 0)
    return remote.queue("sendmsg", number, header, SEND, may_fail=True)
