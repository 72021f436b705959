"""Small questions about one file. A handle is an O_PATH descriptor: it keeps an inode and disturbs nobody."""

from __future__ import annotations

import os
import struct

from wpp_user.linux.syscalls import syscall

_AT_FDCWD = -100
_STATX_BTIME = 0x800

Version = tuple[int, int, int]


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
