"""Follows a process's mapping calls in the region table, so that a save need not read smaps.

maps is the truth about where regions are. The table adds their flags, and wherever it does not fit maps,
or a call did something that is not modelled here, it is built anew from smaps.
"""

from __future__ import annotations

import mmap
from functools import cache

from wpp_user.firmware import Firmware, Region
from wpp_user.linux import arch, procfs
from wpp_user.linux.tracer import Event, EventKind
from wpp_user.state import regions

Flagged = list[tuple[procfs.Mapping, int]]

_PROTECTIONS = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
_MREMAP_DONTUNMAP = 4


def _page_up(address: int) -> int:
    return address + -address % arch.PAGE


@cache
def _stack_flags() -> int:
    """From Linux 6.7, MAP_STACK turns huge pages off."""
    with mmap.mmap(-1, 37 * arch.PAGE, mmap.MAP_PRIVATE | regions.MAP_STACK, mmap.PROT_EXEC) as probe:
        return next(
            regions.flags_of(mapping, details) & regions.NO_HUGE_PAGES
            for mapping, details in procfs.smaps("self")
            if mapping.prot == mmap.PROT_EXEC and mapping.end - mapping.start == len(probe)
        )


class RegionFollower:
    def __init__(self, firmware: Firmware, space: int) -> None:
        self._firmware, self._space = firmware, space
        self.current = False  # Whether every call since the table was built has been applied to it.
        self._brk = 0

    def rebuild(self, pid: int) -> None:
        flagged = [
            (m, regions.flags_of(m, details))
            for m, details in procfs.smaps(pid)
            if regions.is_the_programs(m)
        ]
        self._firmware.set_regions(
            self._space, [Region(m.start, m.end, m.prot, flags, m.inode, m.offset) for m, flags in flagged]
        )
        heap = [mapping.end for mapping, _ in flagged if mapping.name == b"[heap]"]
        self.begin(heap[-1] if heap else procfs.Stat(pid)[procfs.Stat.START_BRK])

    def begin(self, brk: int) -> None:
        """For when the table is right."""
        self.current, self._brk = True, _page_up(brk)

    def match(self, maps: list[procfs.Mapping]) -> Flagged | None:
        """The flags of each mapping, or None if the table cannot be trusted for them."""
        if not self.current:
            return None
        flagged = []
        table = iter(self._firmware.regions(self._space))
        region = Region(0, 0, 0, 0)
        try:
            for mapping in filter(regions.is_the_programs, maps):
                while region.end <= mapping.start:
                    region = next(table)
                flags = region.flags
                # A stack grows without a call.
                if region.start > mapping.start and not (
                    flags & regions.GROWS_DOWN and region.start < mapping.end
                ):
                    return None
                if region.prot != mapping.prot or bool(flags & regions.SHARED) != mapping.shared:
                    return None
                while region.end < mapping.end:
                    before, region = region, next(table)
                    if (region.start, region.prot, region.flags) != (before.end, mapping.prot, flags):
                        return None
                flagged.append((mapping, flags))
        except StopIteration:
            return None
        return flagged

    def apply(self, event: Event) -> None:
        if not self.current:
            return
        address, size, third, fourth, _, offset = event.arguments
        end, failed = _page_up(address + size), event.result < 0
        if event.kind == EventKind.MMAP:
            if not failed:
                self._map(event.result, size, third, fourth, offset)
        elif event.kind == EventKind.MUNMAP:
            self._firmware.remove_regions(self._space, address, min(end, arch.USER_END))
        elif event.kind == EventKind.BRK:
            self._move_brk(_page_up(event.result))
        elif event.kind == EventKind.MREMAP and not failed:
            self._remap(address, end, event.result, _page_up(third), fourth)
        elif event.kind == EventKind.MPROTECT and not failed:
            self._change(address, end, third & _PROTECTIONS, 0, 0)
        elif (
            event.kind == EventKind.MADVISE
            and not failed
            and third in regions.ADVICE
            and third != mmap.MADV_MERGEABLE
        ):
            self._change(address, end, None, *regions.ADVICE[third])
        else:
            # A call that failed may have done part of its work.
            self.current = False

    def _map(self, start: int, size: int, prot: int, how: int, offset: int) -> None:
        if (
            how & (regions.MAP_HUGETLB | regions.MAP_LOCKED | regions.MAP_SYNC)
            or how & regions.MAP_TYPE == regions.MAP_DROPPABLE
        ):
            self.current = False
            return
        flags = (
            regions.SHARED * bool(how & mmap.MAP_SHARED)
            | regions.GROWS_DOWN * bool(how & regions.MAP_GROWSDOWN)
            | regions.NO_RESERVE * bool(how & regions.MAP_NORESERVE)
            | (_stack_flags() if how & regions.MAP_STACK else 0)
        )
        # Which file it is gets settled at the save.
        file = not how & mmap.MAP_ANONYMOUS
        region = Region(start, _page_up(start + size), prot & _PROTECTIONS, flags, int(file), offset * file)
        self._firmware.add_regions(self._space, [region])

    def _move_brk(self, brk: int) -> None:
        if brk > self._brk:
            self._firmware.add_regions(
                self._space, [Region(self._brk, brk, mmap.PROT_READ | mmap.PROT_WRITE, 0)]
            )
        else:
            self._firmware.remove_regions(self._space, brk, self._brk)
        self._brk = brk

    def _remap(self, start: int, end: int, to: int, size: int, how: int) -> None:
        parts = self._firmware.regions(self._space).overlapping(start, end)
        if how & _MREMAP_DONTUNMAP or len({(part.prot, part.flags) for part in parts}) != 1:
            self.current = False
            return
        old = parts[0]
        self._firmware.remove_regions(self._space, start, end)
        self._firmware.add_regions(
            self._space, [Region(to, to + size, old.prot, old.flags, old.file, old.offset)]
        )

    def _change(self, start: int, end: int, prot: int | None, sets: int, clears: int) -> None:
        parts = self._firmware.regions(self._space).overlapping(start, end)
        if sum(part.end - part.start for part in parts) != end - start:
            self.current = False
            return
        changed = [
            Region(
                p.start, p.end, p.prot if prot is None else prot, p.flags & ~clears | sets, p.file, p.offset
            )
            for p in parts
        ]
        self._firmware.add_regions(self._space, changed)
