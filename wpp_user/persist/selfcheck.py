"""WPP_CHECK=1: compares each generation, as it is read back from the store, with the job at the freeze.

The record is made from smaps and from all pages. It uses nothing that tracking knows.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import NamedTuple

from wpp_user.errors import SaveFailed, WppError
from wpp_user.firmware import Backing, CheckedRegion, Firmware, PageSums, Region, SavedTables
from wpp_user.linux import arch, procfs, ptrace
from wpp_user.state import image, regions
from wpp_user.state.context import Frozen
from wpp_user.state.files import Files
from wpp_user.state.files.extents import merged

# Private mappings of these are anonymous memory.
_NO_FILES = (b"/dev/zero", b"/anon_hugepage")
_RESIDENT = ("Rss", "Swap", "Private_Hugetlb", "Shared_Hugetlb")


class CheckFailed(SaveFailed):
    """The generation has been committed, and is not what the job was."""


class _Mapping(NamedTuple):
    line: procfs.Mapping
    flags: int
    empty: bool

    @property
    def backing(self) -> Backing:
        if self.line.shared:
            return Backing.SHARED
        return (
            Backing.FILE
            if self.line.inode and not self.line.name.startswith(_NO_FILES)
            else Backing.ANONYMOUS
        )


class _Process(NamedTuple):
    name: str
    mappings: list[_Mapping]
    sums: PageSums


def is_on() -> bool:
    return os.environ.get("WPP_CHECK", "") not in ("", "0")


class SelfCheck:
    """Made while the job is frozen, after its pages were copied: reading them first could hide a fault."""

    def __init__(self, firmware: Firmware, processes: list[Frozen], saved: image.Image) -> None:
        self._firmware = firmware
        self._processes = {each.inner: _record(each, saved) for each in processes}

    def compare(self, number: int) -> None:
        try:
            difference = next(self._differences(number), None)
        except WppError as error:
            difference = str(error).rstrip(".")
        if difference:
            raise CheckFailed(f"self-check failed for generation {number}: {difference}")

    def _differences(self, number: int) -> Iterator[str]:
        self._firmware.verify(number)
        saved, tables = image.decode(self._firmware.read_metadata(number)), self._firmware.read_tables(number)
        if saved.processes.keys() != self._processes.keys():
            yield "it has other processes"
        for pid, process in self._processes.items():
            memory = saved.processes[pid].memory
            for difference in _region_differences(process.mappings, tables, memory.space, saved.files):
                yield f"in {process.name}, {difference}"
            if merged(memory.guards) != process.sums.guards():
                yield f"{process.name} has other guard pages"
            if wrong := self._firmware.compare_sums(number, tables, process.sums):
                yield f"in {process.name}, {wrong}"


def _record(process: Frozen, saved: image.Image) -> _Process:
    mappings = list(_mappings(process))
    space = saved.processes[process.inner].memory.space
    # Only copies that no process outside the job is likely to write to.
    copies = {
        (file.inode, file.kind == "sysv"): file
        for file in saved.files.files
        if file.contents.space and file.kind in ("anonymous", "memfd", "sysv")
    }
    checked = []
    for each in mappings:
        line = each.line
        where = space, line.start, line.end
        if line.shared:
            copy = copies.get((line.inode, line.name.startswith(b"/SYSV"))) if _is_nameless(line) else None
            whole_pages = copy.size // arch.PAGE * arch.PAGE if copy else 0
            where = (
                copy.contents.space if copy else 0,
                line.offset,
                line.start + max(0, whole_pages - line.offset),
            )
        checked.append(CheckedRegion(line.start, line.end, *where, each.backing, each.empty))
    # The kernel writes to a thread's rseq area whenever the thread makes a call for the save.
    loose = [(thread.rseq[0], thread.rseq[0] + thread.rseq[1]) for thread in process.threads]
    sums = PageSums(process.task, checked, loose)
    # A process that was killed meanwhile looked as if it had no regions.
    ptrace.signal_mask(process.task)
    return _Process(str(process), mappings, sums)


def _is_nameless(line: procfs.Mapping) -> bool:
    return line.name.startswith((b"/dev/zero", b"/memfd:", b"/SYSV", b"[anon_shmem:"))


def _mappings(process: Frozen) -> Iterator[_Mapping]:
    """Without the restorer, which may have merged with a neighbour."""
    remote = process.remote
    low, high = (0, 0) if remote.is_lodging else (remote.start, remote.start + remote.size)
    for line, details in procfs.smaps(process.task):
        for start, end in ((line.start, min(line.end, low)), (max(line.start, high), line.end)):
            if start < end and regions.is_the_programs(line):
                empty = not any(map(details.number, _RESIDENT))
                yield _Mapping(line._replace(start=start, end=end), regions.flags_of(line, details), empty)


def _region_differences(
    mappings: list[_Mapping], tables: SavedTables, space: int, files: Files
) -> Iterator[str]:
    """Neighbours may have merged during the save, so a mapping may have several regions."""
    table = tables.regions.get(space)
    if table is None:
        yield "all regions are missing"
        return
    for each in mappings:
        parts = table.overlapping(each.line.start, each.line.end)
        if sum(part.end - part.start for part in parts) != each.line.end - each.line.start:
            yield f"the region at {each.line.start:#x} is missing"
        for part in parts:
            if (part.prot, part.flags) != (each.line.prot, each.flags):
                yield (
                    f"the region at {part.start:#x} has protection {part.prot} and flags {part.flags:#x}, "
                    f"not {each.line.prot} and {each.flags:#x}"
                )
            if not _has_same_file(part, each, files):
                yield f"the region at {part.start:#x} has another file or offset"
    if sum(part.end - part.start for part in table) != sum(
        each.line.end - each.line.start for each in mappings
    ):
        yield "there is a region that the process did not have"
    private = (each.line for each in mappings if not each.line.shared)
    if tables.count_pages(space, 0, arch.USER_END) != sum(
        tables.count_pages(space, m.start, m.end) for m in private
    ):
        yield "there are pages outside the private regions"


def _has_same_file(region: Region, mapping: _Mapping, files: Files) -> bool:
    line = mapping.line
    if not region.file or region.file > 2 * len(files.files):
        return not region.file and mapping.backing == Backing.ANONYMOUS
    file = files.file(region.file)
    # On an overlay, maps may show the inode of the layer below.
    same = file.inode == line.inode or file.path == line.name
    return same and region.offset == line.offset + region.start - line.start
