"""Looks up a saved path in a world that others may have changed, and says whether the job may have it."""

from __future__ import annotations

import os
import stat
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from wpp_user.linux.fds import taken_from, through
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Restoring
from wpp_user.state.files import record
from wpp_user.state.files.inodes import birth
from wpp_user.state.files.record import File
from wpp_user.text import shown

_CAPABILITY_VERSION = 0x20080522
_TO_OPEN_PROC = 1 << 1 | 1 << 19  # CAP_DAC_OVERRIDE and CAP_SYS_PTRACE


class Place(NamedTuple):
    """What is at a path now."""

    handle: int
    stat: os.stat_result
    direct: bool  # Whether no symbolic link led there.

    def is_inode_of(self, file: File) -> bool:
        found = self.stat
        if found.st_ino != file.inode or birth(through(self.handle)) != file.born:
            return False
        return bool(file.born) or (found.st_uid, found.st_gid, found.st_mode) == (
            file.uid,
            file.gid,
            file.mode,
        )


def look_up(root: bytes, path: bytes, symlink: bool = False) -> Place:
    """Opens nothing but a handle, so it neither waits for a FIFO nor wakes a device."""
    flags = os.O_PATH | (os.O_NOFOLLOW if symlink else 0)
    handle = os.open(root + path, flags)
    real = os.readlink(through(handle))
    if real != path and root:
        # An absolute link has led out of the job's mount namespace.
        os.close(handle)
        handle = os.open(root + real, flags)
    found = os.fstat(handle)
    return Place(handle, found, real == path and found.st_nlink > 0)


def may_have(file: File, place: Place) -> bool:
    """Root opens files on the job's behalf, so it must not hand over whatever was put in a file's place."""
    if os.geteuid() != 0 or place.is_inode_of(file):
        return True
    found, writes = place.stat, file.uses & record.CHANGES
    if not place.direct:
        return not file.user and not writes
    needed = (stat.S_IWOTH if writes else 0) | (
        stat.S_IROTH if file.uses & (record.READS | record.MAPS) else 0
    )
    if found.st_mode & needed == needed or _only_root_decides(file.path):
        return True
    return found.st_uid == file.user if file.user else found.st_nlink == 1 or stat.S_ISDIR(found.st_mode)


def _only_root_decides(path: bytes) -> bool:
    """Whether nobody else can change what the path leads to."""
    directory = b"/"
    names = path.split(b"/")[1:]
    for name in names:
        above, directory = os.lstat(directory), os.path.join(directory, name)
        if above.st_uid != 0:
            return False
        # In a sticky directory others can add names, also for root's files, but not for its directories.
        guarded = above.st_mode & stat.S_ISVTX and stat.S_ISDIR(os.lstat(directory).st_mode)
        if above.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not guarded:
            return False
    return True


def nearest_directory(root: bytes, path: bytes) -> tuple[Place, list[bytes]]:
    """The innermost directory above a path that exists, and the names from there on."""
    names: list[bytes] = []
    while True:
        path, name = os.path.split(path)
        names.insert(0, name)
        try:
            place = look_up(root, path)
        except (FileNotFoundError, NotADirectoryError):
            continue
        if stat.S_ISDIR(place.stat.st_mode):
            return place, names
        os.close(place.handle)


def may_create_in(place: Place) -> bool:
    return (place.direct or os.geteuid() != 0) and os.access(through(place.handle), os.W_OK | os.X_OK)


def take_from_init(restoring: Restoring, path: bytes, flags: int) -> int:
    """Opens a file in the job's namespaces, where init has root's rights over the user's own files."""
    remote = restoring.init.remote
    remote.run()
    number = remote.call("open", path, flags, what=f"open {shown(path)}")
    try:
        return taken_from(restoring.init.pid, number)
    finally:
        remote.call("close", number)


@contextmanager
def few_capabilities() -> Iterator[None]:
    """Files such as pagemap and kallsyms show more if whoever opened them had capabilities."""
    header, sets = bytearray(struct.pack("Ii", _CAPABILITY_VERSION, 0)), bytearray(24)
    syscall("capget", header, sets)
    effective, *others = struct.unpack("6I", sets)
    others[2] = 0
    syscall("capset", header, struct.pack("6I", effective & _TO_OPEN_PROC, *others))
    try:
        yield
    finally:
        syscall("capset", header, sets)
