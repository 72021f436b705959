"""Finds the description that an entry of an epoll set watches. Its number may be closed or reused."""

from __future__ import annotations

import errno
import os
import re
import struct
from collections import Counter
from typing import NamedTuple

from wpp_user.linux import arch, syscalls
from wpp_user.state.context import Frozen, Saving
from wpp_user.state.descriptors.borrowing import DENIED
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.descriptors.lookup import Table

ADD, DELETE, MODIFY = 1, 2, 3
_KCMP_EPOLL_TARGET = 7
_ENTRY = re.compile(rb"tfd: *(\d+) events: *(\w+) data: *(\w+) +pos:\S+ ino:(\w+) sdev:(\w+)")


class Entry(NamedTuple):
    number: int
    events: int
    data: int
    inode: int
    device: int
    rank: int  # Among the entries with this number.


def entries(epoll: Found) -> list[Entry]:
    found = []
    ranks: Counter[int] = Counter()
    for digits, events, data, inode, device in _ENTRY.findall(epoll.info.text):
        number = int(digits)
        where = int(inode, 16), syscalls.user_device(int(device, 16))
        found.append(Entry(number, int(events, 16), int(data, 16), *where, ranks[number]))
        ranks[number] += 1
    return found


class Targets:
    """Made once every description is known."""

    def __init__(self, saving: Saving) -> None:
        self._table = saving.part(Table)
        self._by_inode: dict[int, list[Found]] = {}
        for found in self._table.found:
            if not found.flags & os.O_PATH:
                self._by_inode.setdefault(found.stat.st_ino, []).append(found)

    def find(self, epoll: Found, entry: Entry) -> Found | None:
        """None if only a process outside the job keeps the description open."""
        alike = self._by_inode.get(entry.inode, [])
        # kcmp walks the whole set each time, so it is spared where the inode says enough.
        if len(alike) == 1 and alike[0].stat.st_dev == entry.device and alike[0].stream is None:
            return alike[0]
        in_place = [self._table.at(process, entry.number) for process, _ in epoll.holders]
        likely = [found for found in in_place if found and found.stat.st_ino == entry.inode]
        try:
            matches = (found for some in (likely, alike) for found in some if _compare(epoll, entry, found))
            return next(matches, None)
        except OSError as error:
            if error.errno not in DENIED:
                raise
        return self._find_without_kcmp(epoll, entry) if alike else None

    def _find_without_kcmp(self, epoll: Found, entry: Entry) -> Found:
        twins = epoll.info.text.count(b"tfd: %8d " % entry.number) > 1
        for process, number in epoll.holders:
            found = self._table.at(process, entry.number)
            assert isinstance(process, Frozen)
            if (
                found
                and found.stat.st_ino == entry.inode
                and not twins
                and _has(process, number, entry.number)
            ):
                return found
        raise epoll.refuse(
            f"an epoll set that watches what was once descriptor {entry.number}, and kcmp, which could tell"
            " what that was, is not allowed here"
        )


def _compare(epoll: Found, entry: Entry, found: Found) -> bool:
    slot = struct.pack("III", epoll.entry, entry.number, entry.rank)
    tasks = int(found.directory), int(epoll.directory)
    return syscalls.syscall("kcmp", *tasks, _KCMP_EPOLL_TARGET, found.entry, slot) == 0


def _has(process: Frozen, epoll: int, number: int) -> bool:
    """Adding a descriptor fails with EEXIST if the set has that description under that number."""
    remote = process.remote
    added = remote.queue("epoll_ctl", epoll, ADD, number, arch.EPOLL_EVENT.pack(0, 0), may_fail=True)
    remote.run()
    if added.result == 0:
        remote.call("epoll_ctl", epoll, DELETE, number, 0)
    return added.result == -errno.EEXIST
