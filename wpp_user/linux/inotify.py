"""Inotify: watches under chosen numbers, and a way to put events back into a queue.

An event is made again by doing its deed to a stand-in that is watched under the event's number. To remove
that watch would add IN_IGNORED. But a queue that is full, and has said so, drops whatever comes. So it is
filled with junk first, one piece of which makes way for each event, and the rest is read off at the end.
"""

from __future__ import annotations

import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from wpp_user.linux.fds import opened, unread
from wpp_user.linux.syscalls import syscall

ACCESS, MODIFY, ATTRIB, CLOSE_WRITE, CLOSE_NOWRITE, OPEN = (1 << bit for bit in range(6))
MOVED_FROM, MOVED_TO, CREATE, DELETE, DELETE_SELF, MOVE_SELF = (1 << bit for bit in range(6, 12))
UNMOUNT, OVERFLOW, IGNORED = 0x2000, 0x4000, 0x8000
EVENTS, DONT_FOLLOW, _IS_DIRECTORY = 0xFFF, 0x2000000, 0x40000000

_SET_NEXT_NUMBER = 0x40044900
_HEADER = struct.Struct("iIII")
_NOW, _OMIT = struct.pack("qq", 0, (1 << 30) - 1), struct.pack("qq", 0, (1 << 30) - 2)


class Event(NamedTuple):
    number: int
    mask: int
    cookie: int
    name: bytes


def create() -> int:
    return syscall("inotify_init1", os.O_CLOEXEC)


def set_next_number(fd: int, number: int) -> None:
    fcntl.ioctl(fd, _SET_NEXT_NUMBER, number)


def add_watch(fd: int, path: bytes, mask: int, number: int = 0) -> int:
    """Returns another number than the one asked for if the file is watched already."""
    if number:
        set_next_number(fd, number)
    return syscall("inotify_add_watch", fd, path + b"\0", mask)


def remove_watch(fd: int, number: int) -> None:
    with suppress(OSError):  # It went with its file.
        syscall("inotify_rm_watch", fd, number)


def take(fd: int) -> list[Event]:
    """Empties the queue, which is the only way to see it."""
    data = os.read(fd, size) if (size := unread(fd)) else b""
    events, start = [], 0
    while start < len(data):
        number, mask, cookie, length = _HEADER.unpack_from(data, start)
        start += _HEADER.size + length
        events.append(Event(number, mask, cookie, data[start - length : start].rstrip(b"\0")))
    return events


class Refill:
    """Puts events into an instance that has no watch and no event, with stand-ins in `directory`."""

    def __init__(self, fd: int, directory: bytes) -> None:
        self._fd, self._directory = fd, directory
        self._lost = False
        self.next_number = add_watch(fd, directory, OPEN | CLOSE_NOWRITE)
        size = -1
        while size != (size := unread(fd)):
            for _ in range(256):
                os.close(os.open(directory, os.O_RDONLY))
        remove_watch(fd, self.next_number)
        self._junk = size // _HEADER.size - 1
        self._skip(1)  # The news of the overflow counts as an event too.

    def _skip(self, count: int) -> None:
        if count:
            os.read(self._fd, count * _HEADER.size)
            self._junk -= count

    def add(self, events: list[Event]) -> None:
        for deed in _deeds(events):
            if deed[0].mask == OVERFLOW or len(deed) > self._junk:
                self._lost = True
                continue
            try:
                self._do(deed)
            except OSError:
                self._lost = True

    def finish(self, *, lost: bool = False) -> None:
        """If any event is missing, the queue begins with IN_Q_OVERFLOW, at which a program looks afresh."""
        self._skip(self._junk + (not lost and not self._lost))

    def _do(self, deed: list[Event]) -> None:
        event = deed[0]
        with ExitStack() as scope:
            places = {
                number: scope.enter_context(self._place(number)) for number in {one.number for one in deed}
            }
            paths = [os.path.join(places[one.number], one.name or b"self") for one in deed]
            elsewhere = os.path.join(self._directory, b"elsewhere")
            if not event.mask & CREATE:
                _make(elsewhere if event.mask & MOVED_TO else paths[0], event)
            for number, place in places.items():
                mask = sum(one.mask & EVENTS for one in deed if one.number == number) or DELETE_SELF
                add_watch(self._fd, place if event.name else paths[0], mask, number)
                scope.callback(remove_watch, self._fd, number)
            self._skip(len(deed))
            _cause(event, paths[0], paths[1] if len(deed) > 1 else elsewhere)

    @contextmanager
    def _place(self, number: int) -> Iterator[bytes]:
        place = b"%s/%d" % (self._directory, number)
        os.mkdir(place)
        try:
            yield place
        finally:
            left = [os.path.join(place, name) for name in os.listdir(place)]
            for path in (*left, place, os.path.join(self._directory, b"elsewhere")):
                with suppress(FileNotFoundError):
                    _remove(path)


def _deeds(events: list[Event]) -> list[list[Event]]:
    """The two halves of a rename must come from one call, to get one cookie."""
    deeds: list[list[Event]] = []
    for event in events:
        if event.mask & MOVED_TO and deeds and deeds[-1][0].cookie == event.cookie:
            deeds[-1].append(event)
        elif event.mask & EVENTS:
            bits = (1 << bit for bit in range(EVENTS.bit_length()) if event.mask >> bit & 1)
            deeds += ([event._replace(mask=event.mask & ~EVENTS | bit)] for bit in bits)
        else:
            deeds.append([event])
    return deeds


def _make(path: bytes, like: Event) -> None:
    (os.mkdir if like.mask & _IS_DIRECTORY else os.mknod)(path)


def _remove(path: bytes) -> None:
    (os.rmdir if os.path.isdir(path) else os.unlink)(path)


def _cause(event: Event, path: bytes, other: bytes) -> None:
    """For IN_IGNORED, the removal of the watch does it. An unmount is told as a deletion."""
    mask = event.mask
    if mask & (ACCESS | MODIFY):
        syscall("utimensat", -100, path + b"\0", _NOW + _OMIT if mask & ACCESS else _OMIT + _NOW, 0)
    elif mask & ATTRIB:
        os.chmod(path, 0o700)
    elif mask & (OPEN | CLOSE_WRITE | CLOSE_NOWRITE):
        with opened(path, os.O_WRONLY if mask & CLOSE_WRITE else os.O_RDONLY):
            pass
    elif mask & (MOVED_FROM | MOVE_SELF):
        os.rename(path, other)
    elif mask & MOVED_TO:
        os.rename(other, path)
    elif mask & CREATE:
        _make(path, event)
    elif mask & (DELETE | DELETE_SELF | UNMOUNT):
        _remove(path)
