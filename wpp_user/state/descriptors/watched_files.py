"""Finds a path to an inode that inotify watches. The kernel keeps none, and opens by handle only for root."""

from __future__ import annotations

import os
import re
import struct
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from wpp_user.linux import pipes, procfs
from wpp_user.linux.syscalls import syscall, user_device
from wpp_user.state.context import Job, Process

_WATCH = re.compile(
    rb"inotify wd:(\w+) ino:(\w+) sdev:(\w+) mask:(\w+) ignored_mask:\w+ ?"
    rb"(?:\S+ fhandle-type:(\w+) f_handle:(\w+))?"
)
_USUAL_PLACES = (b"/etc", b"/tmp", b"/run", b"/var/log", b"/var/tmp", b"/dev/shm", b"/home")


class Inode(NamedTuple):
    device: int  # Of the file system, which on btrfs and overlayfs is not what stat() says.
    number: int
    handle: bytes  # As struct file_handle.


def watches(info: procfs.Fields) -> Iterator[tuple[int, int, Inode]]:
    """The number, mask and inode of each watch."""
    for number, inode, device, mask, kind, digits in _WATCH.findall(info.text):
        raw = bytes.fromhex(digits.decode())
        handle = struct.pack("Ii", len(raw), int(kind, 16)) + raw if raw else b""
        yield int(number, 16), int(mask, 16), Inode(user_device(int(device, 16)), int(inode, 16), handle)


def _mounts() -> Iterator[tuple[int, int, bytes]]:
    """The ID, device and place of each mount."""
    for line in procfs.read("self", "mountinfo").splitlines():
        id, _, device, _, place, *_ = line.split(b" ")
        place = re.sub(rb"\\(\d{3})", lambda escape: bytes([int(escape[1], 8)]), place)
        yield int(id), os.makedev(*map(int, device.split(b":"))), place


def is_at(path: bytes, inode: Inode, *, follow: bool = False) -> bool:
    with suppress(OSError):
        about = os.stat(path, follow_symlinks=follow)
        if about.st_ino != inode.number or about.st_dev == inode.device:
            return about.st_ino == inode.number
        with pipes.opened(path, os.O_PATH | os.O_NOFOLLOW * (not follow)) as fd:
            mount = procfs.Fields(procfs.read("self", f"fdinfo/{fd}")).number("mnt_id")
        return any((id, device) == (mount, inode.device) for id, device, _ in _mounts())
    return False


class WatchedFiles:
    """Remembers what it has found, so that a save seldom has to search."""

    def __init__(self, job: Job) -> None:
        self.paths: dict[Inode, bytes] = {}
        # Searching again is left to a save.
        self.given_up: set[Inode] = set()

    def find(self, inodes: Iterable[Inode], process: Process, seconds: float) -> dict[Inode, bytes]:
        found: dict[Inode, bytes] = {}
        missing: dict[int, list[Inode]] = {}
        for inode in inodes:
            path = self.paths.get(inode)
            if (path and is_at(path, inode)) or (path := _by_handle(inode)):
                found[inode] = path
            else:
                missing.setdefault(inode.number, []).append(inode)
        if missing:
            devices = {inode.device for some in missing.values() for inode in some}
            starts = [*_hints(process), *map(os.path.dirname, list(self.paths.values()))]
            far = [*_USUAL_PLACES, *(place for _, device, place in _mounts() if device in devices)]
            for number, path in _walk(starts, far, time.monotonic() + seconds):
                for inode in [inode for inode in missing.get(number, ()) if is_at(path, inode)]:
                    found[inode] = path
                    missing[number].remove(inode)
                    if not missing[number]:
                        del missing[number]
                if not missing:
                    break
        self.paths.update(found)
        return found


def _by_handle(inode: Inode) -> bytes | None:
    if os.geteuid() != 0 or not inode.handle:
        return None
    for place in (place for _, device, place in _mounts() if device == inode.device):
        with suppress(OSError), pipes.opened(place, os.O_DIRECTORY) as mount:
            fd = syscall("open_by_handle_at", mount, inode.handle, os.O_PATH | os.O_CLOEXEC)
            path = procfs.link("self", f"fd/{fd}")
            os.close(fd)
            if is_at(path, inode):
                return path
    return None


def _hints(process: Process) -> Iterator[bytes]:
    """Paths that the process is known to deal with."""
    cwd = procfs.link(process.task, "cwd")
    yield cwd
    for name in ("exe", *(f"fd/{number}" for number in os.listdir(f"/proc/{process.task}/fd"))):
        with suppress(OSError):
            yield procfs.link(process.task, name)
    for word in procfs.read(process.task, "cmdline").split(b"\0"):
        yield os.path.join(cwd, word.rpartition(b"=")[2])
    with suppress(OSError):
        for variable in procfs.read(process.task, "environ").split(b"\0"):
            if variable.startswith((b"HOME=", b"XDG_", b"TMPDIR=")):
                yield variable.partition(b"=")[2]


def _walk(near: list[bytes], far: list[bytes], deadline: float) -> Iterator[tuple[int, bytes]]:
    """Inode numbers and paths: the starts and what is above them, then in turns what is below each."""
    starts = [os.path.realpath(path) for path in dict.fromkeys([*near, *far]) if path.startswith(b"/")]
    for path in starts:
        starts += {os.path.dirname(path)} - {*starts}
        with suppress(OSError):
            yield os.lstat(path).st_ino, path
    seen = {*starts, b"/proc", b"/sys"}
    turns = deque(deque([start]) for start in dict.fromkeys(starts))
    while turns and time.monotonic() < deadline:
        below = turns.popleft()
        with suppress(OSError), os.scandir(below.popleft()) as listing:
            for entry in listing:
                yield entry.inode(), entry.path
                if entry.is_dir(follow_symlinks=False) and entry.path not in seen:
                    below.append(entry.path)
        if below:
            turns.append(below)
