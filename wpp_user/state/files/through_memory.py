"""Reads a file where the job has mapped it. Only root may open one that has no name."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from wpp_user.errors import Unsupported
from wpp_user.firmware import FileBytes
from wpp_user.linux import pagemap, procfs
from wpp_user.linux.arch import PAGE
from wpp_user.linux.fds import closing
from wpp_user.linux.remote import Remote
from wpp_user.state.context import Job
from wpp_user.state.files.contents import runs
from wpp_user.state.files.extents import chunks, merged, without
from wpp_user.state.files.record import Contents, Extents
from wpp_user.text import shown

# Bytes that pass through this process at a time.
WINDOW = 16 << 20
_PAGES_A_CALL = 16384
_MREMAP_MAYMOVE = 1
_GUARDS = pagemap.Runs()
_LOWEST_BIT = bytes(byte & 1 for byte in range(256))
# From the last byte of a pagemap entry: is the page the file's, or a private copy that is present or swapped?
_NOT_COPIED = bytes(not byte & 0xC0 or bool(byte & 0x20) for byte in range(256))

View = tuple[Remote, procfs.Mapping]


def _marked(marks: bytes, offset: int) -> Extents:
    return [(offset + run.start() * PAGE, offset + run.end() * PAGE) for run in re.finditer(b"\1+", marks)]


def _span(mapping: procfs.Mapping) -> tuple[int, int]:
    return mapping.offset, mapping.offset + mapping.end - mapping.start


def _resident(remote: Remote, mapping: procfs.Mapping, wanted: Extents) -> Extents:
    """Reading a hole of shared memory would fill it."""
    found: Extents = []
    for offset, length in chunks(wanted, _PAGES_A_CALL * PAGE):
        marks = remote.buffer(length // PAGE)
        remote.queue("mincore", mapping.start + offset - mapping.offset, length, marks)
        remote.run()
        found += _marked(marks.data.translate(_LOWEST_BIT), offset)
    # To mincore, a page in swap is a hole. Asking afterwards also covers a page that left meanwhile.
    return wanted if _has_swapped(remote.tid, mapping) else found


def _has_swapped(pid: int, mapping: procfs.Mapping) -> bool:
    with open("/proc/swaps", "rb") as swaps:
        if all(line.split()[-2] == b"0" for line in swaps.readlines()[1:]):
            return False
    return any(other.start == mapping.start and fields.number("Swap") for other, fields in procfs.smaps(pid))


def _not_copied(pid: int, mapping: procfs.Mapping) -> Extents:
    found: Extents = []
    with closing(os.open(f"/proc/{pid}/pagemap", os.O_RDONLY)) as pagemap:
        for address, length in chunks([(mapping.start, mapping.end)], _PAGES_A_CALL * PAGE):
            entries = os.pread(pagemap, length // PAGE * 8, address // PAGE * 8)
            found += _marked(entries[7::8].translate(_NOT_COPIED), mapping.offset + address - mapping.start)
    return merged(found)


@contextmanager
def _without_guards(remote: Remote, mapping: procfs.Mapping) -> Iterator[procfs.Mapping]:
    """The bytes under a guard page come back when it is removed. A second mapping of them has no guards."""
    with pagemap.Pagemap(remote.tid) as pages:
        _GUARDS.clear()
        pages.add_guards([pagemap.Range(mapping.start, mapping.end, file=True, tracked=False)], _GUARDS)
    if not _GUARDS.packed():
        yield mapping
        return
    if not mapping.shared:
        raise Unsupported(f"the job has guard pages in {shown(mapping.name)}, which only root can read")
    size = mapping.end - mapping.start
    start = remote.call("mremap", mapping.start, 0, size, _MREMAP_MAYMOVE, what="read under its guard pages")
    try:
        yield mapping._replace(start=start, end=start + size)
    finally:
        remote.call("munmap", start, size)


def pieces(views: Iterable[View], sparse: bool) -> Iterator[tuple[int, int, Extents]]:
    """For each part of the file that is mapped: a PID, how far addresses lie above offsets, and extents."""
    covered: Extents = []
    for remote, mapping in sorted(views, key=lambda view: not view[1].shared):
        wanted = without([_span(mapping)] if mapping.shared else _not_copied(remote.tid, mapping), covered)
        covered = merged(covered + wanted)
        if wanted:
            with _without_guards(remote, mapping) as view:
                extents = _resident(remote, view, wanted) if sparse else wanted
                yield remote.tid, view.start - view.offset, extents


def read_into(scratch: int, pid: int, shift: int, extents: Extents) -> None:
    """Pages beyond the file's end cannot be read, by the job either, and become zeros."""
    with closing(os.open(f"/proc/{pid}/mem", os.O_RDONLY)) as memory:
        for offset, length in chunks(extents):
            end = offset + length
            while offset < end:
                try:
                    data = os.pread(memory, end - offset, offset + shift)
                except OSError as error:
                    if error.errno != errno.EIO:
                        raise
                    data = bytes(PAGE)
                if not data:
                    raise ProcessLookupError(errno.ESRCH, os.strerror(errno.ESRCH))
                offset += os.pwrite(scratch, data, offset)


def _windows(extents: Extents) -> Iterator[Extents]:
    window: Extents = []
    room = WINDOW
    for offset, length in chunks(extents, WINDOW):
        if length > room:
            yield window
            window, room = [], WINDOW
        window.append((offset, offset + length))
        room -= length
    if window:
        yield window


def copy(job: Job, views: list[View], sparse: bool) -> tuple[Contents, int]:
    """Returns the copy, and how far the file is mapped."""
    space, size = job.new_space(), max(_span(mapping)[1] for _, mapping in views)
    job.firmware.sample(space, b"")
    stored: Extents = []
    for pid, shift, extents in pieces(views, sparse):
        for window in _windows(extents):
            with closing(os.memfd_create("wpp")) as scratch:
                os.ftruncate(scratch, size)
                read_into(scratch, pid, shift, window)
                for start, end in window:
                    job.firmware.sample(space, runs([(start, end)]), start, end)
                job.firmware.store_pages({space: FileBytes(scratch)}, strict=True)
        stored += extents
    return Contents(space, merged(stored)), size
