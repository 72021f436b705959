"""The page table, which lives in C. See native/firmware/api.h."""

from __future__ import annotations

import errno
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import msgspec

from fpga_backend.errors import Damaged, Fault, check
from fpga_backend.format import SLOT
from fpga_backend.slots import Slots
from wpp_native.storage import ffi, lib
from wpp_user.errors import RestoreFailed, SaveFailed
from wpp_user.firmware.checksums import PageSums
from wpp_user.firmware.endpoints import FileBytes, Sink, Source, describe, fields

PAGE = SLOT
END = 2**63
BRANCH_BYTES = 24
MAX_DIRECTORY = lib.MAX_LEAVES * BRANCH_BYTES
_LARGEST = 2**64 - 1

Runs = bytes | bytearray | memoryview


# Of the pending pages. Cool ones were not written in both of the last two rounds.
Which = Literal["all", "cool", "settled"]
_WHICH = {"all": lib.PAGES_ALL, "cool": lib.PAGES_COOL, "settled": lib.PAGES_SETTLED}


class PageCounts(msgspec.Struct, frozen=True):
    """In pages. `stored` includes pages of zeros, and `pending` includes the settled ones."""

    stored: int
    pending: int
    settled: int


class PageEntry(msgspec.Struct, frozen=True):
    """`slot` is None while the page is pending or if it is all zeros. `frame` is 0 where it is not known."""

    pending: bool
    slot: int | None
    crc: int
    frame: int


class Progress:
    """What a running copy shares with other threads."""

    def __init__(self) -> None:
        self.shared: Any = ffi.new("struct progress *")

    def in_bytes(self) -> tuple[int, int]:
        total = self.shared.total
        return min(self.shared.done, total) * PAGE, total * PAGE


class PageTable:
    """Its memory goes with the object, so a thread that is counting never sees it freed."""

    def __init__(self, slots: Slots, progress: Progress) -> None:
        table = lib.table_new(slots.handle)
        if not table:
            raise Fault(lib.OP_ALLOCATE, errno.ENOMEM)
        self._table = ffi.gc(table, lib.table_free)
        self._progress = progress.shared

    def sample(self, space: int, runs: Runs, start: int, end: int) -> int:
        packed, rewritten = ffi.from_buffer("struct page_run[]", runs), ffi.new("uint64_t *")
        if ffi.sizeof(packed) != memoryview(runs).nbytes:
            raise ValueError("runs are triples of 64-bit numbers")
        fault = lib.table_sample(self._table, space, packed, len(packed), start, min(end, END), rewritten)
        if fault >> 16 == lib.OP_SOURCE:
            raise ValueError("runs must be sorted and must not overlap")
        check(fault)
        return int(rewritten[0])

    def clear(self) -> None:
        lib.table_clear(self._table)

    def age(self) -> None:
        lib.table_age(self._table)

    def distrust(self) -> None:
        lib.table_distrust(self._table)

    def count(self, space: int | None = None, start: int = 0, end: int = END) -> Any:
        """A `struct page_counts`."""
        counts = ffi.new("struct page_counts *")
        first, last = (0, _LARGEST) if space is None else (space, space)
        lib.table_count(self._table, first, last, start, min(end, END), counts)
        return counts

    def entry(self, space: int, address: int) -> PageEntry | None:
        entry: Any = ffi.new("struct page_entry *")
        if not lib.table_entry(self._table, space, address, entry):
            return None
        slot = entry.ref.slot if entry.ref.slot >= lib.FIRST_SLOT else None
        return PageEntry(entry.pending, slot, entry.ref.crc, entry.frame)

    def new_pages(self) -> int:
        return lib.table_new_pages(self._table)

    def write(self) -> bytes:
        """Writes the leaves that have changed, and returns the directory."""
        directory, count = ffi.new("struct branch[]", self.count().leaves), ffi.new("uint64_t *")
        check(lib.table_write(self._table, directory, count))
        return bytes(ffi.buffer(directory, count[0] * BRANCH_BYTES))

    def load(self, directory: bytes) -> None:
        check(lib.table_load(self._table, *_branches(directory)))

    def claim(self) -> None:
        lib.table_claim(self._table)

    def store(self, sources: Mapping[int, Source], which: Which, strict: bool, limit: int | None) -> int:
        packed = ffi.new("struct endpoint[]", [fields(space, sources[space]) for space in sorted(sources)])
        stored = ffi.new("uint64_t *")
        most = _LARGEST if limit is None else max(limit, 0)
        progress = self._progress
        try:
            check(
                lib.pages_store(
                    self._table, packed, len(packed), _WHICH[which], strict, most, progress, stored
                )
            )
        except Fault as fault:
            if fault.operation != lib.OP_SOURCE:
                raise
            raise SaveFailed(
                f"cannot read {describe(sources[progress.space], progress.address)}: {fault}."
            ) from None
        return int(stored[0])

    def get(self, space: int, sink: Sink, ranges: Iterable[tuple[int, int]]) -> None:
        try:
            self._get(fields(space, sink), ranges)
        except Fault as fault:
            if fault.operation != lib.OP_SINK:
                raise
            raise RestoreFailed(f"cannot write {describe(sink, self._progress.address)}: {fault}.") from None

    def same_bytes(self, space: int, fd: int) -> bool:
        try:
            self._get({**fields(space, FileBytes(fd)), "compare": True}, [(0, END)])
        except Fault as fault:
            if fault.operation != lib.OP_SINK:
                raise
            return False
        return True

    def _get(self, sink: dict[str, int], ranges: Iterable[tuple[int, int]]) -> None:
        merged: list[list[int]] = []
        for start, end in sorted(ranges):
            if merged and start <= merged[-1][1]:
                merged[-1][1] = max(merged[-1][1], min(end, END))
            elif start < min(end, END):
                merged.append([start, min(end, END)])
        endpoint, packed = ffi.new("struct endpoint *", sink), ffi.new("struct page_range[]", merged)
        check(lib.pages_get(self._table, endpoint, packed, len(merged), self._progress))

    def difference(self, sums: PageSums) -> str | None:
        return sums.difference(self._table)

    def verify(self) -> None:
        check(lib.pages_verify(self._table, self._progress))


def hold_pages(slots: Slots, directory: bytes, epoch: int) -> None:
    check(lib.directory_hold(slots.handle, *_branches(directory), epoch))


def _branches(directory: bytes) -> tuple[Any, int]:
    if len(directory) % BRANCH_BYTES:
        raise Damaged("the page table is malformed")
    return ffi.from_buffer("struct branch[]", directory), len(directory) // BRANCH_BYTES
