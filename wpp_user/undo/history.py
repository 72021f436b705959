"""STORE/undo: a numbered log for each time that the job went on from a generation, and the copies they need.

A generation's position is the number of the first log after it. To rewind to it, all logs from there on are
undone, so a log goes only once no kept generation lies before it.
"""

from __future__ import annotations

import errno
import os
import re
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

from wpp_user.directory import UNDO
from wpp_user.errors import StoreDamaged
from wpp_user.linux import procfs
from wpp_user.text import shown, size
from wpp_user.undo import log
from wpp_user.undo.entries import Cancelled, Entry, Header, Removed, is_change, stored_names
from wpp_user.undo.log import Log, sync_directory

# An empty file in a log's place says that the job ran on with a record that was given up, or with none.
LOG, LOST, UNRECORDED = b"log", b"lost", b"unrecorded"
BEFORE_ANY_SAVE = -1  # As the newest generation.
_NUMBERED = re.compile(rb"(\d+)\.(log|lost|unrecorded)")
_STORED = b"file-"
# The job's own writes come first, so this much of the disk is left free.
_RESERVE_SHARE, _LARGEST_RESERVE = 0.05, 1 << 30
_NOT_WORTH_FREEING = 1 << 20


@cache
def boot_id() -> bytes:
    with suppress(OSError):
        return procfs.read("sys", "kernel/random/boot_id").strip()
    return b""


class History:
    """Reading changes nothing. Only the holder of the store's lock may use the other methods."""

    def __init__(self, store: bytes) -> None:
        self.path = os.path.join(store, UNDO)
        try:
            self._names = os.listdir(self.path)
        except FileNotFoundError:
            self._names = []
        found = sorted(filter(None, map(_NUMBERED.fullmatch, self._names)), key=lambda match: match[2])
        self.kinds = dict(sorted({int(match[1]): match[2] for match in found}.items()))
        self._read: dict[int, log.Contents] = {}

    def file(self, name: bytes) -> bytes:
        return os.path.join(self.path, name)

    def numbered(self, number: int, kind: bytes = LOG) -> bytes:
        return self.file(b"%d.%s" % (number, kind))

    def entries(self, number: int) -> list[Entry]:
        """Of a log that was there when this object was made."""
        entries = self._contents(number).entries
        if (after := self.header(number + 1)) and after.previous_length > self._contents(number).length:
            raise StoreDamaged(f"{shown(self.numbered(number))} has lost its end")
        return entries

    def _contents(self, number: int) -> log.Contents:
        if number not in self._read:
            self._read[number] = log.read(self.numbered(number))
        return self._read[number]

    def header(self, number: int) -> Header | None:
        first = self._contents(number).entries[:1] if self.kinds.get(number) == LOG else []
        return first[0] if first and isinstance(first[0], Header) else None


class Writer(History):
    """Begins logs, keeps copies within the limit, and removes what no generation needs."""

    def __init__(self, store: bytes, limit: int | None) -> None:
        super().__init__(store)
        self.limit = limit
        self.log: Log | None = None
        self._lock = threading.RLock()  # Copies are made and logs are dropped on other threads.
        self._newest: dict[int, int] = {}  # By log, as in its header.
        self._needed_by: dict[bytes, int] = {}  # For each stored file, the last log that needs it.
        self._sizes: dict[bytes, int] = {}
        self._used = self._previous_length = 0
        self._least = 1
        # Whether the job is known to change any file but its output.
        self.has_changes = LOST in self.kinds.values()
        self._take_stock()

    def _take_stock(self) -> None:
        for number, kind in self.kinds.items():
            self._newest[number] = self._previous_length = 0
            # Damage spoils the generations before it, and is reported when one of those is restored.
            with suppress(StoreDamaged):
                if kind == LOG and (header := self.header(number)):
                    entries, length = self._contents(number)
                    self._needed_by |= dict.fromkeys(_needed_names(entries), number)
                    self._newest[number] = header.newest
                    self.has_changes |= any(map(is_change, entries))
                    if number == max(self.kinds):
                        # Its writer may have been killed with the end still in the page cache.
                        _sync_file(self.numbered(number))
                        self._previous_length = length
        for name in self._names:
            with suppress(OSError):
                if name.startswith(_STORED) and name not in self._needed_by:
                    os.unlink(self.file(name))
                else:
                    self._count(name, os.lstat(self.file(name)).st_blocks * 512)

    @property
    def used(self) -> int:
        return self._used + (self.log.size if self.log else 0)

    @property
    def next_position(self) -> int:
        """A log with no entry has no file, and its number is used again."""
        if self.log and not self.log.exists:
            return self.log.number
        return max([*self.kinds, self._least - 1]) + 1

    def begin_no_earlier_than(self, position: int) -> None:
        """For a store whose undo directory has been left behind."""
        self._least = max(position, 1)

    def _make_directory(self) -> None:
        with suppress(FileExistsError):
            os.mkdir(self.path, 0o700)
            sync_directory(os.path.dirname(self.path))

    def begin(self, newest: int) -> Log:
        self._make_directory()
        with self._lock:
            number = self.next_position
            if self.log and self.log.exists:
                self._previous_length = self.log.durable
                self._count(os.path.basename(self.log.path), self.log.size)
                self.log.close()
            inode = os.stat(self.path).st_ino
            header = Header(
                newest, time.time_ns(), os.uname().nodename, boot_id(), inode, self._previous_length
            )
            self.log = Log(self.numbered(number), number, header)
            self.kinds[number], self._newest[number] = LOG, newest
            return self.log

    def append(self, entry: Entry) -> int:
        with self._lock:
            if not (current := self.log):
                raise OSError(errno.ECANCELED, "the undo record has been given up")
            self.keep(stored_names(entry))
        return current.append(entry)

    def keep(self, names: Iterable[bytes]) -> None:
        """The stored files stay as long as the present log does."""
        with self._lock:
            self._needed_by |= dict.fromkeys(names, self.log.number if self.log else self.next_position)

    def has(self, name: bytes) -> bool:
        return name in self._needed_by

    def mark(self, kind: bytes, newest: int) -> None:
        """Says durably that the job runs on without a record. Earlier logs are of no use then."""
        with self._lock:
            current, self.log, self._previous_length = self.log, None, 0
            last = max(self.kinds, default=0)
            is_upgrade = kind == LOST and self.kinds.get(last) == UNRECORDED
            number = current.number if current else last if is_upgrade else self.next_position
            if current:
                current.close()
            # A full disk still has room for another name of a file.
            renamed = False
            with suppress(OSError):
                os.rename(self.numbered(number, self.kinds.get(number, LOG)), self.numbered(number, kind))
                renamed = True
                os.truncate(self.numbered(number, kind), 0)
            self.kinds[number], self._newest[number] = kind, newest
            stale = [n for n in self.kinds if n < number]
            try:
                if not renamed:
                    self._make_directory()
                    os.close(os.open(self.numbered(number, kind), os.O_WRONLY | os.O_CREAT, 0o600))
                sync_directory(self.path)
            finally:
                if kind == LOST:
                    self._remove([*self._forget_logs(stale), *self._forget_stored(self._needed_by.copy())])

    def new_name(self) -> bytes:
        self._make_directory()
        name = _STORED + os.urandom(8).hex().encode()
        self.keep([name])
        return name

    def _count(self, name: bytes, size: int) -> None:
        with self._lock:
            self._used += size - self._sizes.get(name, 0)
            self._sizes[name] = size

    def claim(self, name: bytes, more: int, *, allocates: bool = True) -> None:
        """Counts bytes that a stored file is about to take, or raises. A hard link allocates none."""
        if more > 0:
            self.check_room(more, allocates=allocates)
        self._count(name, self._sizes.get(name, 0) + more)

    def check_room(self, more: int = 0, *, allocates: bool = True) -> None:
        disk = os.statvfs(self.path)
        free = disk.f_bavail * disk.f_frsize
        reserve = min(disk.f_blocks * disk.f_frsize * _RESERVE_SHARE, _LARGEST_RESERVE)
        if self.limit is not None and self.used + more > self.limit:
            raise OSError(errno.EDQUOT, f"it would pass the --undo-limit of {size(self.limit)}")
        # A record that is small beside what is left does not stand in the job's way.
        left, needed = free - more * allocates, self.used + more
        spare = needed if self.limit is None else min(needed, reserve)
        if disk.f_blocks and needed > _NOT_WORTH_FREEING and left < spare:
            raise OSError(errno.ENOSPC, f"the disk of {shown(os.path.dirname(self.path))} is nearly full")

    def discard(self, names: Iterable[bytes]) -> None:
        self._remove(self._forget_stored(names))

    def drop_before(self, oldest: int) -> bool:
        """Removes the logs that only generations before this one needed. Returns whether there were any."""
        with self._lock:
            last = self.next_position - 1  # It stays, so that the numbers go on.
            # Without a header, nothing says when a log began, but that it was no later than the next.
            keep_from = max(
                (n + 1 for n, newest in self._newest.items() if newest and newest < oldest), default=0
            )
            names = self._forget_logs([number for number in self.kinds if number < min(keep_from, last)])
            first = min(self.kinds, default=0)
            names += self._forget_stored([name for name, last in self._needed_by.items() if last < first])
        self._remove(names)
        return bool(names)

    def _forget_logs(self, numbers: list[int]) -> list[bytes]:
        names = []
        for number in numbers:
            names.append(b"%d.%s" % (number, self.kinds.pop(number)))
            self._count(names[-1], 0)
            del self._newest[number], self._sizes[names[-1]]
            self._read.pop(number, None)
        return names

    def _forget_stored(self, names: Iterable[bytes]) -> list[bytes]:
        with self._lock:
            listed = list(names)
            for name in listed:
                self._needed_by.pop(name, None)
                self._used -= self._sizes.pop(name, 0)
        return listed

    def _remove(self, names: list[bytes]) -> None:
        for name in names:
            with suppress(OSError):
                os.unlink(self.file(name))


def _needed_names(entries: list[Entry]) -> list[bytes]:
    """A crash can leave the link of a removal that failed, which the job would see as a second name."""
    failed = {index for entry in entries if isinstance(entry, Cancelled) for index in entry.indexes}
    return [
        name
        for index, entry in enumerate(entries)
        if not (index in failed and isinstance(entry, Removed) and entry.kept)
        for name in stored_names(entry)
    ]


def _sync_file(path: bytes) -> None:
    with open(path, "rb") as file:
        os.fsync(file.fileno())
