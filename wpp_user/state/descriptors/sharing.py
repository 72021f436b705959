"""Finds out which descriptors are one description."""

from __future__ import annotations

import fcntl
import os
import stat

from wpp_user.linux import syscalls
from wpp_user.linux.fds import identity
from wpp_user.state.descriptors.borrowing import DENIED
from wpp_user.state.descriptors.kind import Found


class Sharing:
    """Only descriptors of one inode are compared."""

    def __init__(self) -> None:
        self._by_inode: dict[tuple[int, int], list[Found]] = {}
        self.has_kcmp = True

    def first(self, found: Found) -> Found:
        """The descriptor by which this description was first seen, which may be this one."""
        known = self._by_inode.setdefault(identity(found.stat), [])
        if self.has_kcmp:
            try:
                return _first_by_kcmp(known, found)
            except OSError as error:
                if error.errno not in DENIED:
                    raise
                self.has_kcmp = False
        return _first_by_marking(known, found)


def _first_by_kcmp(known: list[Found], found: Found) -> Found:
    """Keeps `known` in the kernel's order."""
    low, high = 0, len(known)
    while low < high:
        middle = (low + high) // 2
        other = known[middle]
        tasks = int(found.directory), int(other.directory)
        order = syscalls.kcmp(syscalls.KCMP_FILE, *tasks, found.entry, other.entry)
        if order == 0:
            return other
        low, high = (low, middle) if order == 1 else (middle + 1, high)
    known.insert(low, found)
    return found


def _first_by_marking(known: list[Found], found: Found) -> Found:
    alike = [other for other in known if _looks(other) == _looks(found)]
    # An O_PATH description cannot be marked, and has no state by which sharing could show.
    same = alike if not alike or found.flags & os.O_PATH else _changing_with(found, alike)
    if same:
        return same[0]
    known.append(found)
    return found


def _looks(found: Found) -> tuple[int, bytes, int]:
    return found.flags & (os.O_ACCMODE | os.O_PATH), found.link, found.info.number("eventfd-id")


def _changing_with(found: Found, others: list[Found]) -> list[Found]:
    """Flips a status flag that means nothing for this type of file, and sees where that shows."""
    on_disk = stat.S_ISREG(found.stat.st_mode) or stat.S_ISBLK(found.stat.st_mode)
    mark = os.O_NONBLOCK if on_disk else os.O_APPEND

    def marked(other: Found) -> int:
        return other.read_info().number("flags", 8) & mark

    flags = fcntl.fcntl(found.fd, fcntl.F_GETFL)
    others = [other for other in others if marked(other) == flags & mark]
    fcntl.fcntl(found.fd, fcntl.F_SETFL, flags ^ mark)
    try:
        return [other for other in others if marked(other) != flags & mark]
    finally:
        fcntl.fcntl(found.fd, fcntl.F_SETFL, flags)
