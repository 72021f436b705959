"""Finds the description that an entry of an epoll set watches. Its number may be closed or reused."""

from __future__ import annotations

import errno
import itertools
import os
import re
import struct
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from wpp_user.linux import arch, syscalls
from wpp_user.state.context import Frozen, Process, Saving
from wpp_user.state.descriptors.borrowing import DENIED
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.descriptors.lookup import Table

ADD, _DELETE = 1, 2
_MOST_STEPS, _BATCH = 10_000, 1000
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

    def find(self, epoll: Found, listed: list[Entry]) -> dict[Entry, Found]:
        """Leaves out what only a process outside the job keeps open."""
        targets: dict[Entry, Found] = {}
        unclear = []
        for entry in listed:
            alike = self._by_inode.get(entry.inode, [])
            if len(alike) == 1 and alike[0].stat.st_dev == entry.device and _has_own_inode(alike[0]):
                targets[entry] = alike[0]
            elif alike:
                unclear.append(entry)
        # kcmp walks through the set each time.
        if unclear and (len(unclear) * len(listed) > _MOST_STEPS or not self._table.has_kcmp):
            repeated = {entry.number for entry in listed if entry.rank}
            targets |= self._still_in_place(epoll, [one for one in unclear if one.number not in repeated])
        for entry in unclear:
            if entry not in targets and (target := self._by_kcmp(epoll, entry)):
                targets[entry] = target
        return targets

    def _under_its_number(self, process: Process, entry: Entry) -> Found | None:
        found = self._table.at(process, entry.number)
        return found if found and found.stat.st_ino == entry.inode else None

    def _still_in_place(self, epoll: Found, unclear: list[Entry]) -> dict[Entry, Found]:
        targets: dict[Entry, Found] = {}
        for process, number in epoll.holders:
            assert isinstance(process, Frozen)
            there = [
                (entry, self._under_its_number(process, entry)) for entry in unclear if entry not in targets
            ]
            likely = {entry.number: (entry, found) for entry, found in there if found}
            targets.update(likely[each] for each in _members(process, number, list(likely)))
        return targets

    def _by_kcmp(self, epoll: Found, entry: Entry) -> Found | None:
        likely = (self._under_its_number(process, entry) for process, _ in epoll.holders)
        try:
            candidates = itertools.chain(likely, self._by_inode[entry.inode])
            return next((found for found in candidates if found and _compare(epoll, entry, found)), None)
        except OSError as error:
            if error.errno not in DENIED:
                raise
        raise epoll.refuse(
            f"an epoll set that watches what was once descriptor {entry.number}, and kcmp, which could tell"
            " what that was, is not allowed here"
        )


def _has_own_inode(found: Found) -> bool:
    """Eventfds, epoll sets and their like share one, also with those that only the outside has open."""
    return found.stream is None and not found.link.startswith(b"anon_inode:")


def _compare(epoll: Found, entry: Entry, found: Found) -> bool:
    slot = struct.pack("III", epoll.entry, entry.number, entry.rank)
    tasks = int(found.directory), int(epoll.directory)
    return syscalls.syscall("kcmp", *tasks, _KCMP_EPOLL_TARGET, found.entry, slot) == 0


def _members(process: Frozen, epoll: int, numbers: list[int]) -> Iterator[int]:
    """Adding a descriptor fails with EEXIST if the set has that description under that number."""
    remote = process.remote
    for start in range(0, len(numbers), _BATCH):
        some, event = numbers[start : start + _BATCH], remote.buffer(arch.EPOLL_EVENT.size)
        calls = {
            number: remote.queue("epoll_ctl", epoll, ADD, number, event, may_fail=True) for number in some
        }
        remote.run()
        for number in (number for number in some if calls[number].result == 0):
            remote.queue("epoll_ctl", epoll, _DELETE, number, 0)
        remote.run()
        yield from (number for number in some if calls[number].result == -errno.EEXIST)
