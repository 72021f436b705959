"""The region table."""

from __future__ import annotations

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping
from itertools import starmap
from operator import attrgetter, le, lt

import msgspec

from fpga_backend.errors import Damaged, Refused

MAX_SPACES = 1 << 20
MAX_REGIONS = 1 << 22  # of all spaces together

_SPACE = struct.Struct("<QQ")
_REGION = struct.Struct("<6Q")
_START, _END = attrgetter("start"), attrgetter("end")

MAX_REGION_BYTES = MAX_SPACES * _SPACE.size + MAX_REGIONS * _REGION.size


class Region(msgspec.Struct, frozen=True, gc=False):
    """`file` is 0 for anonymous memory. It and `flags` mean nothing to the firmware."""

    start: int
    end: int
    prot: int
    flags: int
    file: int = 0
    offset: int = 0

    def clipped(self, start: int, end: int) -> Region:
        if start <= self.start and self.end <= end:
            return self
        start, end = max(start, self.start), min(end, self.end)
        offset = self.offset + start - self.start if self.file else self.offset
        return Region(start, end, self.prot, self.flags, self.file, offset)


def _is_ordered(regions: list[Region]) -> bool:
    starts, ends = list(map(_START, regions)), list(map(_END, regions))
    return all(map(lt, starts, ends)) and all(map(le, ends, starts[1:]))


class RegionTable:
    """Sorted regions that do not overlap. Each change is one step, so one other thread may read meanwhile."""

    def __init__(self, regions: Iterable[Region] = ()) -> None:
        self._regions: list[Region] = []
        self._packed: tuple[list[Region], bytes] = ([], b"")
        self.replace(regions)

    def __iter__(self) -> Iterator[Region]:
        return iter(self._regions.copy())

    def __len__(self) -> int:
        return len(self._regions)

    def __repr__(self) -> str:
        return f"RegionTable({self._regions})"

    def add(self, region: Region) -> None:
        """Replaces what it overlaps."""
        if region.start >= region.end:
            raise ValueError(f"{region} is empty")
        self._splice(region.start, region.end, [region])

    def remove(self, start: int, end: int) -> None:
        if start < end:
            self._splice(start, end, [])

    def replace(self, regions: Iterable[Region]) -> None:
        listed = list(regions)
        if listed == self._regions:
            return
        if _is_ordered(listed):
            self._regions = listed
            return
        ordered = RegionTable()
        for region in listed:
            ordered.add(region)
        self._regions = ordered._regions

    def overlapping(self, start: int, end: int) -> list[Region]:
        """The parts of regions that lie within the range."""
        found = self._regions[self._span(start, end)] if start < end else []
        return [region.clipped(start, end) for region in found]

    def _span(self, start: int, end: int) -> slice:
        return slice(
            bisect_right(self._regions, start, key=_END), bisect_left(self._regions, end, key=_START)
        )

    def _splice(self, start: int, end: int, new: list[Region]) -> None:
        span = self._span(start, end)
        if old := self._regions[span]:
            if old[0].start < start:
                new.insert(0, old[0].clipped(old[0].start, start))
            if old[-1].end > end:
                new.append(old[-1].clipped(end, old[-1].end))
        self._regions[span] = new

    def packed(self) -> bytes:
        regions = self._regions.copy()
        if regions != self._packed[0]:
            self._packed = (regions, b"".join(starmap(_REGION.pack, map(msgspec.structs.astuple, regions))))
        return self._packed[1]


def encode_spaces(spaces: Mapping[int, RegionTable]) -> bytes:
    tables = [(space, table.packed()) for space, table in sorted(dict(spaces).items())]
    if len(tables) > MAX_SPACES or sum(len(packed) for _, packed in tables) > MAX_REGIONS * _REGION.size:
        raise Refused(f"holds at most {MAX_SPACES} processes and files, with {MAX_REGIONS} regions in all.")
    return b"".join(_SPACE.pack(space, len(packed) // _REGION.size) + packed for space, packed in tables)


def decode_spaces(data: bytes) -> dict[int, RegionTable]:
    spaces: dict[int, RegionTable] = {}
    at = total = 0
    while at + _SPACE.size <= len(data) and len(spaces) < MAX_SPACES:
        space, count = _SPACE.unpack_from(data, at)
        start, end = at + _SPACE.size, at + _SPACE.size + count * _REGION.size
        total += count
        if space in spaces or end > len(data) or total > MAX_REGIONS:
            break
        regions = list(starmap(Region, _REGION.iter_unpack(data[start:end])))
        if not _is_ordered(regions):
            break
        spaces[space] = RegionTable(regions)
        at = end
    if at != len(data):
        raise Damaged("the region table is malformed")
    return spaces
