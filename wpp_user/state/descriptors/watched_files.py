"""Finds a path to an inode that inotify watches. The kernel keeps none, and opens by handle only for root."""

from __future__ import annotations

import os
import re
import struct
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from wpp_user.linux import procfs
from wpp_user.linux.fds import closing, opened, through
from wpp_user.linux.mounts import mounts
from wpp_user.linux.syscalls import syscall, user_device
from wpp_user.state.context import Job, Process

_WATCH = re.compile(
    rb"inotify wd:(\w+) ino:(\w+) sdev:(\w+) mask:(\w+) ignored_mask:\w+ ?"
    rb"(?:\S+ fhandle-type:(\w+) f_handle:(\w+))?"
)
_USUAL_PLACES = (b"/etc", b"/tmp", b"/run", b"/var/log", b"/var/tmp", b"/dev/shm", b"/home")
_KERNELS = (b"/proc", b"/sys")
# A trigger may have to wait for one slice, in seconds. A search ends after so many.
_SLICE, _SLICES = 0.01, 300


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


def is_at(path: bytes, inode: Inode, *, follow: bool = False) -> bool:
    with suppress(OSError):
        about = os.stat(path, follow_symlinks=follow)
        if about.st_ino != inode.number or about.st_dev == inode.device:
            return about.st_ino == inode.number
        with opened(path, os.O_PATH | os.O_NOFOLLOW * (not follow)) as fd:
            mount = procfs.Fields(procfs.read("self", f"fdinfo/{fd}")).number("mnt_id")
        return any((one.id, one.device) == (mount, inode.device) for one in mounts())
    return False


class WatchedFiles:
    """Searches beside the running job, a little at a time, so that a save seldom has to."""

    def __init__(self, job: Job) -> None:
        self.paths: dict[Inode, bytes] = {}
        self._given_up: set[Inode] = set()  # Only a save tries these again.
        self._sought: set[Inode] = set()
        self._steps: Iterator[None] = iter(())
        self._slices = 0

    def find(self, inodes: list[Inode], process: Process) -> dict[Inode, bytes]:
        unknown = {
            inode for inode in inodes if inode not in self.paths or not is_at(self.paths[inode], inode)
        }
        if unknown:
            _run(self._search(set(unknown), process), _SLICE * _SLICES)
        found = {inode: self.paths[inode] for inode in inodes if inode in self.paths}
        return {inode: path for inode, path in found.items() if inode not in unknown or is_at(path, inode)}

    def work_ahead(self, inodes: set[Inode], process: Process) -> set[Inode]:
        """Returns those that have been given up."""
        unknown = inodes - self.paths.keys()
        if not self._sought and (fresh := unknown - self._given_up):
            self._sought, self._slices = fresh, _SLICES
            self._steps = self._search(set(fresh), process)
        if self._sought:
            self._slices -= 1
            if _run(self._steps, _SLICE) or not self._slices:
                self._given_up |= self._sought - self.paths.keys()
                self._sought, self._steps = set(), iter(())
        return unknown & self._given_up

    def _search(self, inodes: set[Inode], process: Process) -> Iterator[None]:
        devices = {inode.device for inode in inodes}
        points = [(one.device, one.point) for one in mounts() if one.device in devices]
        missing: dict[int, set[Inode]] = {}
        for inode in inodes:
            if path := _by_handle(inode, points):
                self.paths[inode] = path
            else:
                missing.setdefault(inode.number, set()).add(inode)
            yield
        if not missing:
            return
        near = [*_hints(process), *{os.path.dirname(path) for path in self.paths.values()}]
        for number, path in _walk([*near, *_USUAL_PLACES, *(place for _, place in points)]):
            if number in missing:
                here = {inode for inode in missing[number] if is_at(path, inode)}
                self.paths.update(dict.fromkeys(here, path))
                missing[number] -= here
                if not missing[number]:
                    del missing[number]
                if not missing:
                    return
            yield


def _run(steps: Iterator[None], seconds: float) -> bool:
    """Whether they came to an end in time."""
    deadline = time.monotonic() + seconds
    return all(time.monotonic() < deadline for _ in steps)


def _by_handle(inode: Inode, points: list[tuple[int, bytes]]) -> bytes | None:
    if os.geteuid() != 0 or not inode.handle:
        return None
    for place in (place for device, place in points if device == inode.device):
        with suppress(OSError), opened(place, os.O_DIRECTORY) as mount:
            with closing(syscall("open_by_handle_at", mount, inode.handle, os.O_PATH | os.O_CLOEXEC)) as fd:
                path = os.readlink(through(fd))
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


def _walk(places: list[bytes]) -> Iterator[tuple[int, bytes]]:
    """Inode numbers and paths: the places and what is above them, then in turns what is below each."""
    starts: dict[bytes, None] = {}
    for path in (os.path.realpath(place) for place in dict.fromkeys(places) if place.startswith(b"/")):
        while path not in starts:
            starts[path] = None
            with suppress(OSError):
                yield os.lstat(path).st_ino, path
            path = os.path.dirname(path)
    turns = deque(deque([start]) for start in starts)
    while turns:
        below = turns.popleft()
        with suppress(OSError), os.scandir(below.popleft()) as listing:
            for entry in listing:
                yield entry.inode(), entry.path
                if (
                    entry.is_dir(follow_symlinks=False)
                    and entry.path not in _KERNELS
                    and entry.path not in starts
                ):
                    below.append(entry.path)
        if below:
            turns.append(below)
