"""Small questions about one file. A handle is an O_PATH descriptor: it keeps an inode and disturbs nobody."""

from __future__ import annotations

import errno
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager

from wpp_user.linux.arch import PAGE
from wpp_user.linux.syscalls import syscall
from wpp_user.state.files.record import Extents

DELETED = b" (deleted)"
CHUNK = 1 << 20
_AT_FDCWD = -100
_STATX_BTIME = 0x800

Version = tuple[int, int, int]


def through(fd: int) -> bytes:
    """A path that leads to the very file of a descriptor."""
    return b"/proc/self/fd/%d" % fd


@contextmanager
def closing(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)


def identity(found: os.stat_result) -> tuple[int, int]:
    return found.st_dev, found.st_ino


def version(found: os.stat_result) -> Version:
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


def birth(path: bytes) -> int:
    """Tells a file from a later one that got its inode number."""
    result = bytearray(256)
    try:
        syscall("statx", _AT_FDCWD, path + b"\0", 0, _STATX_BTIME, result)
    except OSError:
        return 0
    mask, seconds, nanoseconds = struct.unpack_from("I76xqI", result)
    return int(seconds * 10**9 + nanoseconds) if mask & _STATX_BTIME else 0


def open_to_read(path: bytes) -> int:
    """Waits for no lease, and leaves the access time alone where that is allowed."""
    flags = os.O_RDONLY | os.O_NONBLOCK
    try:
        return os.open(path, flags | os.O_NOATIME)
    except PermissionError:
        return os.open(path, flags)


def whole_pages(size: int) -> int:
    return size + -size % PAGE


def merged(extents: Extents) -> Extents:
    result: Extents = []
    for start, end in sorted(extents):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(end, result[-1][1])
        elif start < end:
            result.append((start, end))
    return result


def without(extents: Extents, taken: Extents) -> Extents:
    """Both lists are sorted."""
    result: Extents = []
    index = 0
    for start, end in extents:
        while index < len(taken) and taken[index][0] < end:
            low, high = taken[index]
            if start < low:
                result.append((start, low))
            start = max(start, high)
            if high > end:
                break
            index += 1
        if start < end:
            result.append((start, end))
    return result


def data_extents(fd: int, size: int) -> Extents:
    """The pages that are not holes."""
    found: Extents = []
    position, end = os.lseek(fd, 0, os.SEEK_CUR), 0
    try:
        while end < size and (start := os.lseek(fd, end, os.SEEK_DATA)) < size:
            end = min(os.lseek(fd, start, os.SEEK_HOLE), size)
            found.append((start - start % PAGE, whole_pages(end)))
    except OSError as error:
        if error.errno != errno.ENXIO:
            found = [(0, whole_pages(size))]
    finally:
        os.lseek(fd, position, os.SEEK_SET)
    return merged(found)


def chunks(extents: Extents, step: int = CHUNK) -> Iterator[tuple[int, int]]:
    """The offset and length of each piece."""
    for start, end in extents:
        for offset in range(start, end, step):
            yield offset, min(step, end - offset)


def copy_bytes(source: int, sink: int, extents: Extents, shift: int = 0) -> None:
    for offset, length in chunks(extents):
        data = memoryview(os.pread(source, length, offset))
        done = 0
        while done < len(data):
            done += os.pwrite(sink, data[done:], offset + shift + done)
