"""Notices other programs that write to the job's files while it runs.

Linux does not say who has written to a file. But it reports each description for writing as that is
closed, and wpp knows how many of those are the job's. One more than that is another program's,
and so is the last one if the job is seen to have the file open still.
"""

from __future__ import annotations

import os
import stat
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress

from wpp_user.linux import inotify, procfs
from wpp_user.linux.fds import identity
from wpp_user.undo.entries import Foreign
from wpp_user.undo.epoch import Identity

# Watches count against the user's limit, which the job shares.
_MOST_WATCHES = 512
UNKNOWN = 1 << 40  # As a count of descriptions: mappings keep some that cannot be seen.


class OtherWriters:
    def __init__(self, on_opened: Callable[[int], None]) -> None:
        self._on_opened = on_opened
        self._fd = -1
        self._numbers: dict[Identity, int] = {}
        self._files: dict[int, tuple[Identity, Foreign]] = {}  # By watch.
        self._own: Counter[Identity] = Counter()  # The job's descriptions that may still be open.
        self._links: dict[Identity, bytes] = {}  # Under /proc, of a descriptor that the job had for it.
        self._all_closed: set[Identity] = set()

    def start_counting(self, own: Counter[Identity], links: dict[Identity, bytes]) -> None:
        """For when the job is stopped, and `take` has been called."""
        for number in list(self._files)[: -_MOST_WATCHES // 2]:
            inotify.remove_watch(self._fd, number)
            self._forget(number)
        self._own, self._links, self._all_closed = own, links, set()

    def lose_count(self) -> None:
        """A thread was killed in a call that may have opened any of them."""
        self._own.update(dict.fromkeys(self._numbers, UNKNOWN))

    def watch(self, path: bytes, found: os.stat_result, born: int) -> None:
        if len(self._files) >= _MOST_WATCHES or identity(found) in self._numbers:
            return
        try:
            if self._fd < 0:
                self._fd = inotify.create()
                self._on_opened(self._fd)
            number = inotify.add_watch(self._fd, path, inotify.CLOSE_WRITE)
        except OSError:
            return
        self._numbers[identity(found)] = number
        self._files[number] = identity(found), Foreign(found.st_ino, born)

    def is_watched(self, found: os.stat_result) -> bool:
        return identity(found) in self._numbers

    def count_own(self, found: os.stat_result, link: bytes) -> None:
        """The job has opened it for writing. Unwatched, it seems to stay open, which raises no alarm."""
        self._own[identity(found)] += 1
        if identity(found) in self._numbers:
            self._links[identity(found)] = link

    def take(self, *, all_counted: bool) -> Iterator[Foreign]:
        """`all_counted` says that the job is not in the middle of opening a file."""
        yield from self._take_events()
        while all_counted and self._all_closed:
            key = self._all_closed.pop()
            if key in self._numbers and not self._own[key] and _is_writer(self._links.pop(key, b""), key):
                self._own[key] = UNKNOWN
                yield self._files[self._numbers[key]][1]

    def _take_events(self) -> Iterator[Foreign]:
        for event in inotify.take(self._fd) if self._fd >= 0 else ():
            if event.number not in self._files:
                continue
            key, foreign = self._files[event.number]
            if event.mask & inotify.IGNORED:
                self._forget(event.number)
            elif self._own[key] > 0:
                self._own[key] -= 1
                self._all_closed.add(key)
            else:
                self._own[key] = UNKNOWN  # Once is enough.
                yield foreign

    def _forget(self, number: int) -> None:
        key, _ = self._files.pop(number)
        del self._numbers[key], self._own[key]
        self._links.pop(key, None)


def _is_writer(link: bytes, key: Identity) -> bool:
    with suppress(OSError):
        return identity(os.stat(link)) == key and bool(os.lstat(link).st_mode & stat.S_IWUSR)
    return False


def open_for_writing_outside(init: int, wanted: set[Identity], stop: Callable[[], bool]) -> set[Identity]:
    """Those of the files that a process outside the job has open for writing, as far as this user may see.

    The callers of this process are left out: they may have passed the job its descriptions.
    """
    own, found = {init, *procfs.descendants(init)}, set()
    pid = os.getpid()
    while pid > 0:
        own.add(pid)
        pid = procfs.Stat(pid)[procfs.Stat.PARENT]
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        if stop():
            break
        with suppress(OSError):
            if pid not in own and (held := _written_by(pid, wanted)) and not _descends_from(pid, init):
                found |= held
    return found


def _written_by(pid: int, wanted: set[Identity]) -> set[Identity]:
    inodes, found = {inode for _, inode in wanted}, set()
    for number in os.listdir(f"/proc/{pid}/fd"):
        with suppress(OSError):
            # The link's own mode tells how the file is open. Only then is the file asked, which may hang.
            writes = os.lstat(link := f"/proc/{pid}/fd/{number}").st_mode & stat.S_IWUSR
            if writes and procfs.Fields(procfs.read(pid, f"fdinfo/{number}")).number("ino") in inodes:
                found |= wanted & {identity(os.stat(link))}
    return found


def _descends_from(pid: int, ancestor: int) -> bool:
    while pid > 0 and pid != ancestor:
        pid = procfs.Stat(pid)[procfs.Stat.PARENT]
    return pid == ancestor
