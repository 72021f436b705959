"""Checksums of a process's pages, for the self-check. See native/check/api.h."""

from __future__ import annotations

import os
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from fpga_backend.errors import check
from wpp_native.storage import ffi, lib

_FINDINGS = {
    1: "the page at {:#x} has other contents",
    2: "the page at {:#x} is missing",
    3: "the region at {:#x} has a page that the process did not have",
}


class Backing(IntEnum):
    ANONYMOUS = 0
    FILE = 1
    SHARED = 2


class CheckedRegion(NamedTuple):
    start: int
    end: int
    space: int
    place: int  # Of its first page, in that space.
    stored_end: int
    kind: Backing
    empty: bool


class PageSums:
    """Of a frozen process. The `loose` ranges are bytes that may change even so."""

    def __init__(self, pid: int, regions: Sequence[CheckedRegion], loose: Sequence[tuple[int, int]]) -> None:
        self._regions = ffi.new("struct check_region[]", list(regions))
        sums = lib.check_new(ffi.new("struct page_range[]", list(loose)), len(loose))
        if not sums:
            raise MemoryError
        self._sums = ffi.gc(sums, lib.check_free)
        if error := -lib.check_record(pid, self._regions, len(regions), self._sums):
            raise OSError(error, os.strerror(error))

    def guards(self) -> list[tuple[int, int]]:
        found = ffi.new("struct page_range[]", lib.check_guards(self._sums, ffi.NULL, 0))
        lib.check_guards(self._sums, found, len(found))
        return [(each.start, each.end) for each in found]

    def difference(self, table: Any) -> str | None:
        finding: Any = ffi.new("struct check_finding *")
        check(lib.check_compare(table, self._regions, len(self._regions), self._sums, finding))
        return _FINDINGS[finding.what].format(finding.address) if finding.what else None
