"""Recognises snapshots that mix two moments, as far as that can be done.

Before generations were sealed, the commit wrote the region table after the job had gone on. So the table may
show mapping calls that came after the pages and the metadata were taken. Such a call put in the number 1 for
any file, and 0 for shared memory.
"""

from __future__ import annotations

import mmap
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from wpp_user.errors import StoreDamaged
from wpp_user.firmware import Firmware, Region, RegionTable, SavedTables
from wpp_user.linux import arch
from wpp_user.state import regions
from wpp_user.state.files import record
from wpp_user.state.image import Image, UndoState, decode
from wpp_user.state.memory import Memory

_MAPPED = record.MAPS | record.RUNS | record.SHARES | record.STORES
_ANY_FILE = record.file_id(0)
_START_CODE, _END_DATA, _START_BRK = 0, 3, 4
# How far a linker may put an executable's segments apart.
_SEGMENT_GAP = 4 << 20
# A persist writes its record and its note within this time of the generation's own.
_LAST_WRITE_NS = 5 * 10**9


class _Note(msgspec.Struct):
    phases: dict[str, float]


def read_image(firmware: Firmware, number: int) -> Image:
    """The generation's metadata. Raises StoreDamaged if its regions are of another moment."""
    image = decode(firmware.read_metadata(number))
    if not image.undo.position:
        image.undo = UndoState(-number, _has_run_on(firmware, number))
    if not image.sealed and image.options.track == "intercept" and not _is_of_a_persist(firmware, number):
        for sign in signs_of_mixing(image, firmware.read_tables(number)):
            raise StoreDamaged(
                f"generation {number} is damaged: an earlier version of wpp recorded its regions "
                f"after the job had gone on ({sign})."
            )
    return image


def _has_run_on(firmware: Firmware, number: int) -> bool:
    """For a generation from before the undo record. A job that was restored from it has written ahead."""
    committed = next(each.time_ns for each in firmware.generations() if each.number == number)
    return not _is_of_a_persist(firmware, number) or firmware.modified_ns() > committed + _LAST_WRITE_NS


def _is_of_a_persist(firmware: Firmware, number: int) -> bool:
    for generation in firmware.generations():
        with suppress(msgspec.DecodeError):
            if generation.number == number:
                return "resume" not in msgspec.json.decode(generation.note, type=_Note).phases
    return False


def signs_of_mixing(image: Image, tables: SavedTables) -> Iterator[str]:
    """Only the first sign means anything: the later checks rely on the earlier ones."""
    spaces = {process.memory.space for process in image.processes.values()}
    if spaces != {space for space, table in tables.regions.items() if len(table)}:
        yield "its regions are not those of its processes"
    yield from _wrong_files(image, tables)
    for process in image.processes.values():
        memory = process.memory
        table = tables.regions[memory.space]
        yield from _stray_pages(tables, memory.space)
        yield from _wrong_layout(memory, table)
        for region in table:
            if region.file == _ANY_FILE and _stands_for_another_file(image, tables, memory, region):
                yield f"the region at {region.start:#x} names the wrong file"


def _wrong_files(image: Image, tables: SavedTables) -> Iterator[str]:
    """A save numbers the files as it meets their regions, and notes how each is mapped."""
    files = image.files.files
    uses: dict[int, int] = {}
    for process in image.processes.values():
        for region in tables.regions[process.memory.space]:
            index, may_write = record.split_id(region.file)
            shared = bool(region.flags & regions.SHARED)
            if index >= len(files) or (shared and not region.file):
                yield f"the region at {region.start:#x} names no recorded file"
            elif index > len(uses):
                yield f"the mapping of {files[len(uses)]} is missing"
            elif region.file:
                uses[index] = uses.get(index, 0) | _uses(region, shared, may_write)
    for process in image.processes.values():
        index = record.split_id(process.memory.executable)[0]
        uses[index] = uses.get(index, 0) | record.MAPS | record.RUNS
    for index, file in enumerate(files):
        attached = not file.segment or file.segment.pieces
        if attached and file.uses & _MAPPED != uses.get(index, 0):
            yield f"{file} is not mapped as it was"


def _uses(region: Region, shared: bool, may_write: bool) -> int:
    runs, stores = region.prot & mmap.PROT_EXEC, may_write or (shared and region.prot & mmap.PROT_WRITE)
    return record.MAPS | record.RUNS * bool(runs) | record.SHARES * shared | record.STORES * bool(stores)


def _stray_pages(tables: SavedTables, space: int) -> Iterator[str]:
    private = [region for region in tables.regions[space] if not region.flags & regions.SHARED]
    ends, starts = [0, *(r.end for r in private)], [*(r.start for r in private), arch.USER_END]
    for start, end in zip(ends, starts, strict=True):
        if start < end and tables.count_pages(space, start, end):
            yield f"pages between {start:#x} and {end:#x} lie in no region"


def _wrong_layout(memory: Memory, table: RegionTable) -> Iterator[str]:
    if any(table.overlapping(piece.start, piece.end) for piece in memory.vdso):
        yield "a region overlaps the vDSO"
    for start, end in [*memory.guards, *(name[:2] for name in memory.names)]:
        if sum(part.end - part.start for part in table.overlapping(start, end)) != end - start:
            yield f"the region at {start:#x} is missing"
    # The kernel keeps a page free above the heap when it grows, and joins the new part to the old.
    top = memory.brk + -memory.brk % arch.PAGE
    grown = [Region(top, top + arch.PAGE, mmap.PROT_READ | mmap.PROT_WRITE, 0)]
    shrunk = top - arch.PAGE >= memory.landmarks[_START_BRK] and not table.overlapping(top - arch.PAGE, top)
    if shrunk or (table.overlapping(top, top + arch.PAGE) == grown and any(r.start == top for r in table)):
        yield "the heap does not end where it did"


def _stands_for_another_file(image: Image, tables: SavedTables, memory: Memory, region: Region) -> bool:
    """The first file is nearly always an executable. A program may map its own again, but only to read it."""
    if all(process.memory.executable != _ANY_FILE for process in image.processes.values()):
        return False
    if memory.executable != _ANY_FILE:
        return True
    size = image.files.file(_ANY_FILE).size
    reach = size + _SEGMENT_GAP
    if memory.landmarks[_START_CODE] - reach <= region.start <= memory.landmarks[_END_DATA] + reach:
        return False
    past_the_end = region.offset + region.end - region.start >= size + arch.PAGE
    return past_the_end or tables.count_pages(memory.space, region.start, region.end) > 0
