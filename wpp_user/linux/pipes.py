"""Looks into a pipe without changing it, and fills one."""

from __future__ import annotations

import fcntl
import mmap
import os
import select
from collections.abc import Iterator
from contextlib import contextmanager

from wpp_user.linux.fds import opened, readiness, through, unread
from wpp_user.linux.syscalls import syscall

# Some bytes, and whether they are one packet.
Piece = tuple[bytes, bool]


@contextmanager
def _copy(reader: int) -> Iterator[int]:
    """A pipe with the same contents. Raises BlockingIOError if the pipe is empty and has a writer."""
    ours, inlet = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    try:
        size = fcntl.fcntl(reader, fcntl.F_GETPIPE_SZ)
        if size > fcntl.fcntl(inlet, fcntl.F_GETPIPE_SZ):
            fcntl.fcntl(inlet, fcntl.F_SETPIPE_SZ, size)
        syscall("tee", reader, inlet, 1 << 30, os.SPLICE_F_NONBLOCK)
        yield ours
    finally:
        os.close(ours)
        os.close(inlet)


def has_hung_up(fd: int) -> bool:
    return bool(readiness(fd) & select.POLLHUP)


def has_writer(reader: int) -> bool:
    if has_hung_up(reader):
        return False
    # A FIFO does not hang up before its first writer.
    try:
        with _copy(reader) as copy:
            return unread(copy) > 0
    except BlockingIOError:
        return True


def has_reader(writer: int) -> bool:
    return not readiness(writer) & select.POLLERR


def _ends_in_packet(reader: int) -> bool:
    with _copy(reader) as copy:
        while unread(copy) > 1:
            os.read(copy, unread(copy) - 1)
        if not unread(copy):
            return True
        with opened(through(copy), os.O_WRONLY) as inlet:
            os.write(inlet, b".")
        return len(os.read(copy, 2)) == 1


def peek(reader: int) -> list[Piece]:
    """The contents of a pipe that is not empty."""
    ends_in_packet = _ends_in_packet(reader)
    with _copy(reader) as copy:
        total = unread(copy)
        data = os.read(copy, total)
        if len(data) == total and not ends_in_packet:
            return [(data, False)]
    # A read ends after a packet, and drops what it leaves of one.
    with _copy(reader) as whole, _copy(reader) as nibbled:
        pieces: list[Piece] = []
        while unread(whole):
            data = os.read(whole, total)
            start = len(os.read(nibbled, max(0, len(data) - mmap.PAGESIZE)))
            while os.read(nibbled, 1) and unread(nibbled) > unread(whole):
                start += 1
            is_packet = unread(whole) > 0 or ends_in_packet
            pieces += [(data[:start], False), (data[start:], is_packet)]
        return [piece for piece in pieces if piece[0]]


def fill(writer: int, size: int, pieces: list[Piece]) -> None:
    # Spliced buffers may have held more than the pipe's size.
    needed = sum(len(data) for data, _ in pieces)
    if max(size, needed) != fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ):
        fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, max(size, needed))
    for data, is_packet in pieces:
        fcntl.fcntl(writer, fcntl.F_SETFL, os.O_NONBLOCK | os.O_DIRECT * is_packet)
        while data:
            data = data[os.write(writer, data) :]
