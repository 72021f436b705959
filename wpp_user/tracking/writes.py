"""Finds out which pages of a process were written, by the best means that the kernel has."""

from __future__ import annotations

import errno
import os
from contextlib import suppress
from enum import Enum
from functools import cache
from typing import TYPE_CHECKING

from wpp_user.firmware import Firmware
from wpp_user.linux import arch, pagemap, procfs
from wpp_user.linux.pagemap import Pagemap, Range, Runs
from wpp_user.state import regions

if TYPE_CHECKING:
    from wpp_user.linux.remote import Remote

# A watched region does not merge with a new neighbour, and a process may have only 65,530 of them.
_MOST_REGIONS = 20_000
_CLEAR_SOFT_DIRTY = b"4"
_HUGETLB_NAME = b"/anon_hugepage"

_PAGES, _GUARDS = Runs(), Runs()


class Method(str, Enum):
    USERFAULTFD = "userfaultfd"
    SOFT_DIRTY = "soft-dirty"
    NONE = "none"


@cache
def method() -> Method:
    """$WPP_TRACKING rules out the better methods, to test the others or to get round a kernel's fault."""
    best = os.environ.get("WPP_TRACKING") or Method.USERFAULTFD
    if best == Method.USERFAULTFD and pagemap.has_userfaultfd():
        return Method.USERFAULTFD
    return Method.SOFT_DIRTY if best != Method.NONE and pagemap.has_soft_dirty() else Method.NONE


class WriteWatch:
    """Feeds one process's pages to the firmware. One thread at a time may use it."""

    def __init__(self, firmware: Firmware, space: int) -> None:
        self._firmware, self._space = firmware, space
        self.userfaultfd = -1
        self.trusted = method() != Method.NONE  # Else every page counts as written, each time.
        self.probes_for_guards = False
        self.is_told = False  # Whether `distrust` is called before the process makes a userfaultfd.
        self._was_asked = False  # Whose its registrations are: a child can be born with its parent's.
        # Where a mapping call may have cut a registration short, so that what looks protected is not.
        self._doubtful: list[Range] = []

    @property
    def needs_arming(self) -> bool:
        return self.trusted and self.userfaultfd < 0 and method() == Method.USERFAULTFD

    @property
    def is_watching(self) -> bool:
        return self.trusted and not self.needs_arming

    def arm(self, pid: int, remote: Remote) -> None:
        """A userfaultfd belongs to the memory of whoever makes it. No other process may share that memory."""
        try:
            number = remote.call("userfaultfd", pagemap.USERFAULTFD_FLAGS)
            try:
                self.userfaultfd = pagemap.take_descriptor(pid, number)
            finally:
                remote.call("close", number)
            pagemap.enable_marking(self.userfaultfd)
        except OSError:
            self.distrust()

    def disarm(self) -> None:
        if self.userfaultfd >= 0:
            os.close(self.userfaultfd)
            self.userfaultfd = -1

    def distrust(self) -> None:
        self.disarm()
        self.trusted = False

    def sample(self, pid: int, maps: list[procfs.Mapping], *, restart: bool, loaded: bool = False) -> int:
        """Tells the firmware which pages exist and which were written; returns how many were written again.

        With `restart`, the next sample counts from this one. With soft-dirty bits the process must then be
        frozen. With `loaded`, the pages are those that the firmware has just delivered.
        """
        with Pagemap(pid) as pages:
            return self._sample(pid, pages, maps, restart, loaded)

    def sample_frozen(
        self, pid: int, maps: list[procfs.Mapping], *, restart: bool, shared_guards: bool
    ) -> list[tuple[int, int]]:
        """The sample for a save. Returns the guard pages; those of shared regions only if asked."""
        with Pagemap(pid, frozen=True) as pages:
            self._sample(pid, pages, maps, restart, loaded=False)
            if shared_guards:
                pages.add_guards([Range(m.start, m.end, True, False) for m in maps if m.shared], _GUARDS)
        return sorted(_GUARDS)

    def _sample(
        self, pid: int, pages: Pagemap, maps: list[procfs.Mapping], restart: bool, loaded: bool
    ) -> int:
        soft = self.trusted and method() == Method.SOFT_DIRTY
        ranges = [
            Range(m.start, m.end, m.inode != 0, soft and not m.name.startswith(_HUGETLB_NAME))
            for m in maps
            if not m.shared and regions.is_the_programs(m)
        ]
        try:
            if self.userfaultfd >= 0:
                ranges = self._unless_taken(pages, ranges, maps, restart, loaded)
            pages.scan(ranges, _PAGES, _GUARDS, protect=restart, soft=soft, probe=self.probes_for_guards)
            self._remove_markers()
            if soft and restart:
                procfs.write(pid, "clear_refs", _CLEAR_SOFT_DIRTY)
            return 0 if loaded else self._firmware.sample(self._space, _PAGES.packed())
        except BaseException:
            # Marks may have been taken from the kernel and not passed on.
            self._firmware.remove_pages(self._space, 0, arch.USER_END)
            raise

    def _remove_markers(self) -> None:
        """Protected pages of a file mapping leave them. Installing a guard spins until they go."""
        for start, end in _GUARDS.written() if self.userfaultfd >= 0 else ():
            with suppress(OSError):
                pagemap.unprotect(self.userfaultfd, start, end)

    def _unless_taken(
        self, pages: Pagemap, ranges: list[Range], maps: list[procfs.Mapping], register: bool, loaded: bool
    ) -> list[Range]:
        """If the program has a userfaultfd of its own, the marks are the program's, and tracking ends."""
        try:
            return self._watched(pages, ranges, maps, register, loaded)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
        self.distrust()
        return ranges

    def _watched(
        self, pages: Pagemap, ranges: list[Range], maps: list[procfs.Mapping], register: bool, loaded: bool
    ) -> list[Range]:
        """Marks as tracked the ranges that are registered. mmap and mremap make ranges that are not."""
        hugetlb = {mapping.start for mapping in maps if mapping.name.startswith(_HUGETLB_NAME)}
        register &= len(maps) < _MOST_REGIONS
        found = pages.unregistered(ranges, -1 if self.is_told and self._was_asked else self.userfaultfd)
        self._was_asked = True
        watched, earlier = [], self._doubtful.copy()
        for each, unregistered in zip(ranges, found, strict=True):
            doubtful = any(old.start < each.end and each.start < old.end for old in earlier)
            tracked = not (unregistered or doubtful)
            if (
                not tracked
                and register
                and each.start not in hugetlb
                and self._is_worth_watching(pages, each)
            ):
                tracked = self.register(each.start, each.end)
                doubtful = not tracked
                if tracked and not loaded:
                    self._firmware.remove_pages(self._space, each.start, each.end)
            if doubtful:
                self._doubtful.append(each)
            watched.append(Range(each.start, each.end, each.file, tracked))
        del self._doubtful[: len(earlier)]
        return watched

    @staticmethod
    def _is_worth_watching(pages: Pagemap, each: Range) -> bool:
        """The kernel maps a watched file one page to a fault, so a file with no copied page is left alone."""
        if each.file:
            pages.scan([each], _PAGES, _GUARDS, protect=False, soft=False)
        return not each.file or bool(_PAGES.packed())

    def register(self, start: int, end: int) -> bool:
        try:
            pagemap.register(self.userfaultfd, start, end)
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise
            return False
        return True
