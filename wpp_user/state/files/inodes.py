"""Small questions about one file. A handle is an O_PATH descriptor: it keeps an inode and disturbs nobody."""

from __future__ import annotations

import os
import struct
from contextlib import suppress

from wpp_user.linux.syscalls import syscall

_AT_FDCWD, _AT_SYMLINK_NOFOLLOW = -100, 0x100
_STATX_BTIME, _STATX_ATTR_DAX = 0x800, 0x200000

Version = tuple[int, int, int]


def version(found: os.stat_result) -> Version:
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


def birth(path: bytes, *, follow: bool = True) -> int:
    """Tells a file from a later one that got its inode number."""
    result = bytearray(256)
    try:
        syscall("statx", _AT_FDCWD, path + b"\0", 0 if follow else _AT_SYMLINK_NOFOLLOW, _STATX_BTIME, result)
    except OSError:
        return 0
    mask, seconds, nanoseconds = struct.unpack_from("I76xqI", result)
    return int(seconds * 10**9 + nanoseconds) if mask & _STATX_BTIME else 0


def is_dax(path: bytes) -> bool:
    """Whether the file lies in persistent memory, with no page cache."""
    result = bytearray(256)
    syscall("statx", _AT_FDCWD, path + b"\0", 0, 0, result)
    return bool(struct.unpack_from("8xQ", result)[0] & _STATX_ATTR_DAX)


def extended_attributes(path: bytes, *, every: bool = False) -> dict[bytes, bytes]:
    """The user's own and the access lists. Labels and capabilities are the system's to give to a new file."""
    with suppress(OSError):
        names = (n for n in os.listxattr(path) if every or n.startswith(("user.", "system.posix_acl_")))
        return {os.fsencode(name): os.getxattr(path, name) for name in names}
    return {}


def open_to_read(path: bytes) -> int:
    """Waits for no lease, and leaves the access time alone where that is allowed."""
    flags = os.O_RDONLY | os.O_NONBLOCK
    try:
        return os.open(path, flags | os.O_NOATIME)
    except PermissionError:
        return os.open(path, flags)
