"""Locks and leases on a description's file."""

from __future__ import annotations

import fcntl
import os
import struct
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

import msgspec

from wpp_user.linux import procfs
from wpp_user.linux.fds import opened, through
from wpp_user.state.context import Restoring, Saving
from wpp_user.state.descriptors.file import OpenFile
from wpp_user.state.descriptors.kind import Found, Holder, Record
from wpp_user.state.descriptors.owners import GET_OWNER, SET_OWNER
from wpp_user.state.files import FileCapture, FileRestore
from wpp_user.state.files.record import split_id
from wpp_user.text import shown

LockKind = Literal["flock", "posix", "ofd", "lease"]

_KINDS: dict[bytes, LockKind] = {b"FLOCK": "flock", b"POSIX": "posix", b"OFDLCK": "ofd", b"LEASE": "lease"}
_RANGE = struct.Struct("hhqqi4x")


class Lock(msgspec.Struct, frozen=True, omit_defaults=True):
    kind: LockKind
    exclusive: bool
    pid: int = 0  # The inner PID of the process that took it, if that still holds the description.
    start: int = 0
    length: int = 0  # 0 is to the end, however far that moves.
    # For a lease that somebody waits for: what is left of it once it is given up.
    breaking_to: Literal["read", "nothing"] | None = None

    def conflicts(self, other: Lock) -> bool:
        families = {"posix" if lock.kind == "ofd" else lock.kind for lock in (self, other)}
        apart = any(a.length and a.start + a.length <= b.start for a, b in ((self, other), (other, self)))
        return len(families) == 1 and not apart and (self.exclusive or other.exclusive)


def _parse(words: list[bytes]) -> Lock | None:
    """The words of a line of /proc/locks, after its number."""
    if words[0] not in _KINDS:
        return None
    kind, state, access, pid, _, start, end = words
    length = 0 if end == b"EOF" else int(end) - int(start) + 1
    if state == b"BREAKING":
        return Lock(
            "lease", access == b"READ", int(pid), breaking_to="read" if access == b"READ" else "nothing"
        )
    return Lock(_KINDS[kind], access == b"WRITE", int(pid), int(start), length)


def capture(saving: Saving, found: Found) -> list[Lock]:
    """A POSIX lock belongs to a process, and shows only in that process's fdinfo."""
    inner = {process.pid: process.inner for process, _ in found.holders}
    locks: dict[Lock, None] = {}
    holders = dict(reversed(found.holders)) if found.link.startswith(b"/") else {}
    for process, number in holders.items() or [(found.process, found.number)]:
        own = process is found.process
        info = found.info if own else procfs.Fields(procfs.read(process.task, f"fdinfo/{number}"))
        for line in info.lines(b"lock:"):
            lock = _parse(line.split()[2:])
            if lock is None:
                raise found.refuse(f"{shown(found.link)}, with a lock of the kind {shown(line.split()[2])}")
            pid = process.inner if lock.kind == "posix" else inner.get(lock.pid, 0)
            writes = lock.breaking_to is not None and found.flags & os.O_ACCMODE != os.O_RDONLY
            locks[msgspec.structs.replace(lock, pid=pid, exclusive=lock.exclusive or writes)] = None
    return list(locks)


class _Held:
    """Every lock on this machine, by file. Reading them is slow, so it is done once."""

    def __init__(self, _: Saving | Restoring) -> None:
        self._locks: dict[bytes, list[Lock]] = {}
        for line in procfs.read(".", "locks").splitlines():
            words = line.split()[1:]
            if lock := _parse(words):
                self._locks.setdefault(words[4], []).append(lock)

    def on(self, file: os.stat_result) -> list[Lock]:
        return self._locks.get(
            b"%02x:%02x:%d" % (os.major(file.st_dev), os.minor(file.st_dev), file.st_ino), []
        )


def of_mappings(saving: Saving) -> dict[int, list[Lock]]:
    """A shared mapping keeps the locks of the descriptor that it was made from, and no fdinfo shows them."""
    files, found = saving.part(FileCapture), {}
    # After a restore, it is init that took them.
    pids = {saving.job.init, *(process.pid for process in saving.processes)}
    for seen in files.only_shared():
        if not (seen.stat and _is_locked(seen.source)):
            continue
        held = [lock for lock in saving.part(_Held).on(seen.stat) if lock.kind in ("flock", "ofd")]
        ours = [lock for lock in held if lock.pid in pids]
        # An OFD lock names no process, and the one that took a flock may have ended.
        nobodys = [lock for lock in held if not os.path.exists(f"/proc/{lock.pid}")]
        if nobodys and not _shows_in_fdinfo(seen.stat):
            ours += nobodys
        if ours:
            ids = [
                files.mapped(each, m)
                for each in saving.processes
                for m in each.maps
                if m.shared and m.inode == seen.stat.st_ino
            ]
            id = max(id for id in ids if split_id(id)[0] == seen.index)
            found[id] = [msgspec.structs.replace(lock, pid=0) for lock in ours]
    return found


def _is_locked(path: bytes) -> bool:
    with suppress(OSError), opened(path, os.O_RDONLY) as fd:
        whole = _RANGE.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
        if _RANGE.unpack(fcntl.fcntl(fd, fcntl.F_OFD_GETLK, whole))[0] != fcntl.F_UNLCK:
            return True
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _shows_in_fdinfo(file: os.stat_result) -> bool:
    for pid in set(filter(str.isdigit, os.listdir("/proc"))) - {str(os.getpid())}:
        with suppress(OSError), os.scandir(f"/proc/{pid}/fdinfo") as entries:
            for entry in entries:
                if b":%d " % file.st_ino in procfs.read(pid, f"fdinfo/{entry.name}"):
                    return True
    return False


def obstacles(restoring: Restoring, record: Record, locks: list[Lock]) -> Iterable[str]:
    return conflicts(restoring, record.file, locks) if locks and isinstance(record, OpenFile) else ()


def conflicts(restoring: Restoring, file: int, locks: list[Lock]) -> Iterable[str]:
    files = FileRestore.of(restoring)
    with files.look(file) as place:
        if place is None:
            return
    for other in restoring.part(_Held).on(place.stat):
        if any(lock.conflicts(other) for lock in locks):
            holder = "another program"
            with suppress(OSError):
                holder = f"{shown(procfs.Stat(other.pid).name)} (PID {other.pid})"
            name = files.record.describe(file)
            yield f"cannot lock {name} again: {holder} has a lock on it. Stop it and try again."
            return


def restore(locks: list[Lock], holders: list[Holder]) -> None:
    """Queues the calls. A process that then closes any descriptor of the file loses its POSIX locks."""
    for lock in locks:
        process, number = next((each for each in holders if each.process.inner == lock.pid), holders[0])
        remote, what = process.remote, f"lock descriptor {number} of {process} again"
        access = fcntl.F_WRLCK if lock.exclusive else fcntl.F_RDLCK
        if lock.kind == "flock":
            operation = fcntl.LOCK_EX if lock.exclusive else fcntl.LOCK_SH
            remote.queue("flock", number, operation | fcntl.LOCK_NB, what=what)
        elif lock.kind != "lease":
            command = fcntl.F_SETLK if lock.kind == "posix" else fcntl.F_OFD_SETLK
            span = _RANGE.pack(access, os.SEEK_SET, lock.start, lock.length, 0)
            remote.queue("fcntl", number, command, span, what=what)
        else:
            what = f"take the lease on descriptor {number} of {process} again"
            # While one lease on a file is being broken for good, no other can be taken, or would last.
            doomed = lock.breaking_to == "nothing"
            remote.queue("fcntl", number, fcntl.F_SETLEASE, access, may_fail=doomed, what=what)
            if lock.breaking_to:
                # The job has had its signal, so the description has no owner while the lease is broken anew.
                owner = remote.buffer(8)
                remote.queue("fcntl", number, GET_OWNER, owner)
                remote.queue("fcntl", number, fcntl.F_SETOWN, 0)
                flags = os.O_NONBLOCK | (os.O_RDONLY if lock.breaking_to == "read" else os.O_WRONLY)
                remote.queue("open", through(number), flags, may_fail=True)
                remote.queue("fcntl", number, SET_OWNER, owner)


def restore_unheld(restoring: Restoring, locks: list[Lock], fd: int) -> None:
    """For a description in flight or behind a mapping. Init takes them, since they belong to it."""
    init = restoring.init
    (number,) = init.lend([fd])
    restore(locks, [Holder(init, number)])
    init.remote.queue("close", number)
    init.remote.run()
