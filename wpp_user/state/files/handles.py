"""Finds the file behind a mapping, and another name for a file that has lost its own."""

from __future__ import annotations

import mmap
import os
import stat
from collections import deque
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import NamedTuple

from wpp_user.linux import procfs
from wpp_user.linux.fds import DELETED, closing, identity, through
from wpp_user.linux.mounts import device_number
from wpp_user.state.context import Job, Process
from wpp_user.state.files.inodes import open_to_read

_MOST_ENTRIES_SEARCHED = 100_000
_MOST_REMEMBERED = 4096

MappedKey = tuple[bytes, int, bytes]


class Handle(NamedTuple):
    fd: int  # -1 if the file can be reached only through the job's memory.
    link: bytes  # What /proc calls it.
    named: bool  # Whether that is a path to it.


def map_file(process: Process, mapping: procfs.Mapping) -> bytes:
    return b"/proc/%d/map_files/%x-%x" % (process.task, mapping.start, mapping.end)


def leads_to(path: bytes, found: os.stat_result) -> bool:
    try:
        return identity(os.lstat(path)) == identity(found)
    except PermissionError:
        return not path.endswith(DELETED)
    except OSError:
        return False


class Handles:
    """One for each mapped file, so that a user other than root can still read it once it is deleted."""

    def __init__(self, job: Job) -> None:
        self._held: dict[MappedKey, Handle] = {}
        self._restored: list[int] = []

    def adopt(self, fd: int) -> None:
        """Remembers a file that a restore is about to map."""
        self._restored.append(os.open(through(fd), os.O_PATH))

    def get(self, key: MappedKey, process: Process, mapping: procfs.Mapping) -> Handle:
        if key not in self._held:
            link = _exact_name(process, mapping)
            fd = self._find(process, mapping, link)
            self._held[key] = Handle(fd, link, fd >= 0 and leads_to(link, os.fstat(fd)))
        return self._held[key]

    def keep_only(self, keys: set[MappedKey]) -> None:
        unused = [self._held.pop(key).fd for key in self._held.keys() - keys]
        for fd in unused + self._restored:
            if fd >= 0:
                os.close(fd)
        self._restored.clear()

    def _find(self, process: Process, mapping: procfs.Mapping, link: bytes) -> int:
        if not link.startswith(b"/"):
            return -1
        with suppress(PermissionError):
            fd = os.open(map_file(process, mapping), os.O_PATH)
            if os.readlink(through(fd)) == link:
                return fd
            os.close(fd)
        if link.startswith(b"/SYSV") and link.endswith(DELETED):
            return -1
        paths = [link]
        if link.endswith(DELETED):
            held = [handle.fd for key, handle in self._held.items() if key[1] == mapping.inode]
            paths += [through(fd) for fd in held + self._restored if fd >= 0]
            paths.append(b"/proc/%d/exe" % process.task)
        for path in paths:
            if (fd := _open_if_mapped(path, mapping)) >= 0:
                return fd
        # sem_open maps a file under one name and then links it to another.
        sibling = _search(os.path.dirname(link), mapping.inode, None)
        return _open_if_mapped(sibling, mapping) if sibling else -1


def _exact_name(process: Process, mapping: procfs.Mapping) -> bytes:
    if b"\\012" in mapping.name or mapping.name.startswith(b"["):
        with suppress(PermissionError):
            return os.readlink(map_file(process, mapping))
    return mapping.name


def _open_if_mapped(path: bytes, mapping: procfs.Mapping) -> int:
    try:
        fd = os.open(path, os.O_PATH)
    except OSError:
        return -1
    if _is_mapped_file(fd, mapping):
        return fd
    os.close(fd)
    return -1


def _is_mapped_file(fd: int, mapping: procfs.Mapping) -> bool:
    found, device = os.fstat(fd), device_number(mapping.device, 16)
    if found.st_dev == device or not stat.S_ISREG(found.st_mode):
        return identity(found) == (device, mapping.inode)
    link = os.readlink(through(fd)).replace(b"\n", b"\\012")
    if link != mapping.name:
        return False
    # On btrfs and overlayfs, maps and stat number a file differently. A mapping of our own shows how.
    try:
        with closing(open_to_read(through(fd))) as reader, mmap.mmap(reader, 1, prot=mmap.PROT_READ):
            return any(own[5:] == mapping[5:] for own in procfs.maps("self"))
    except (OSError, ValueError):
        return False


class OtherNames:
    """Remembers the results of searches, which are too slow to repeat."""

    def __init__(self, job: Job) -> None:
        self._names: dict[Hashable, bytes | None] = {}

    def find(self, link: bytes, found: os.stat_result, *, far: bool) -> bytes | None:
        """Looks in the file's old directory, and if `far`, in ever wider circles around it."""
        names, key = self._names, (identity(found), found.st_nlink, link, far)
        if key not in names or ((name := names[key]) and not leads_to(name, found)):
            if len(names) > _MOST_REMEMBERED:
                names.clear()
            path = _search(os.path.dirname(link), found.st_ino, found.st_dev if far else None)
            names[key] = path if path and leads_to(path, found) else None
        return names[key]


def _search(directory: bytes, inode: int, device: int | None) -> bytes | None:
    return next(names_of(directory, inode, device, _MOST_ENTRIES_SEARCHED), None)


def names_of(directory: bytes, inode: int, device: int | None, entries_left: int) -> Iterator[bytes]:
    """With a `device`, the search goes on in ever wider circles around the directory."""
    waiting, visited = deque([directory]), set()
    while entries_left > 0:
        if not waiting:
            if device is None or directory == b"/":
                break
            directory = os.path.dirname(directory)
            waiting.append(directory)
        visited.add(current := waiting.popleft())
        with suppress(OSError):
            if device not in (None, os.lstat(current).st_dev):
                continue
            with os.scandir(current) as entries:
                for entry in entries:
                    entries_left -= 1
                    if entry.inode() == inode:
                        yield entry.path
                    if device and entry.is_dir(follow_symlinks=False) and entry.path not in visited:
                        waiting.append(entry.path)
