"""Loads a process's pages, and starts tracking them as clean."""

from __future__ import annotations

import mmap
from contextlib import suppress
from functools import cache

from wpp_user.firmware import Firmware, ProcessSink, Region
from wpp_user.linux import procfs
from wpp_user.state import regions
from wpp_user.state.context import Blank
from wpp_user.tracking.spaces import AddressSpace


@cache
def _huge_pages_by_default() -> bool:
    with suppress(OSError), open("/sys/kernel/mm/transparent_hugepage/enabled", "rb") as setting:
        return b"[always]" in setting.read()
    return False


def _may_get_huge_pages(region: Region) -> bool:
    wanted = region.flags & (regions.HUGE_PAGES | regions.HUGETLB)
    return bool(wanted) or (_huge_pages_by_default() and not region.flags & regions.NO_HUGE_PAGES)


def load(firmware: Firmware, process: Blank, space: AddressSpace, saved: list[Region]) -> None:
    watch = space.writes
    if watch.needs_arming:
        watch.arm(process.pid, process.remote)
    placed, anonymous, over_files = [], [], []
    for region in saved:
        span = (region.start, region.end)
        if region.flags & regions.SHARED:
            continue
        if region.flags & regions.DROPPABLE:
            # It holds the state of a random generator, which two restores of one save must not share.
            firmware.remove_pages(space.id, *span)
        elif region.file:
            over_files.append(span)
        # A userfaultfd puts a page in place without clearing it first, but only ever a small one.
        elif (
            watch.userfaultfd >= 0
            and not (region.prot & mmap.PROT_WRITE and _may_get_huge_pages(region))
            and not region.flags & regions.HUGETLB
            and watch.register(*span)
        ):
            placed.append(span)
        else:
            anonymous.append(span)
    pid = process.pid
    sink = ProcessSink(pid, userfaultfd=watch.userfaultfd, write_protect=True, skip_zeros=True)
    firmware.get_pages(space.id, sink, ranges=placed)
    firmware.get_pages(space.id, ProcessSink(pid, skip_zeros=True), ranges=anonymous)
    firmware.get_pages(space.id, ProcessSink(pid), ranges=over_files)


def start_tracking(process: Blank, space: AddressSpace) -> None:
    """For when nothing but the firmware has written to the pages."""
    if space.writes.trusted:
        remote = process.remote
        maps = [
            m for m in procfs.maps(process.pid) if not remote.start <= m.start < remote.start + remote.size
        ]
        space.writes.sample(process.pid, maps, restart=True, loaded=True)
