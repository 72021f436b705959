"""Which pages of a process exist and which were written: pagemap, and the userfaultfd that marks them."""

from __future__ import annotations

import fcntl
import mmap
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

from wpp_native.process import ffi, lib
from wpp_user.linux import arch
from wpp_user.linux.syscalls import KCMP_VM, address_of, checked, kcmp, pidfd_getfd, pidfd_open, syscall

RUN = struct.Struct("<QQQ")
_RANGE = struct.Struct("<QQII")

USERFAULTFD_FLAGS = os.O_CLOEXEC | os.O_NONBLOCK | 1  # UFFD_USER_MODE_ONLY, which needs no privilege
_API, _REGISTER, _WRITEPROTECT = 0xC018AA3F, 0xC020AA00, 0xC018AA06
_WP_UNPOPULATED, _WP_ASYNC = 1 << 13, 1 << 15
_MODE_WP = 2
MADV_GUARD_INSTALL = 102
_PROBE_SIZE = 8 << 20  # Some whole page tables.


class Range(NamedTuple):
    start: int
    end: int
    file: bool  # A private file mapping.
    tracked: bool  # Else all its pages count as written.


class Runs:
    """Runs of pages as packed RUN records, in memory that C owns and that the next scan reuses."""

    def __init__(self) -> None:
        self.native = ffi.new("struct run_list *")

    def clear(self) -> None:
        self.native.count = 0

    def packed(self) -> memoryview:
        count = self.native.count
        return memoryview(ffi.buffer(self.native.runs, count * RUN.size) if count else b"")

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return ((start, end) for start, end, _ in RUN.iter_unpack(self.packed()))

    def written(self) -> Iterator[tuple[int, int]]:
        return ((start, end) for start, end, written in RUN.iter_unpack(self.packed()) if written)


def _pack(ranges: Sequence[Range]) -> Any:
    return ffi.from_buffer("struct scan_range[]", b"".join([_RANGE.pack(*each) for each in ranges]))


class Pagemap:
    """An open pagemap, which stays with the address space that the process had at that time."""

    def __init__(self, pid: int | str, *, frozen: bool = False) -> None:
        """Only the scans of a `frozen` process are exact about guard pages and dropped pages of files."""
        self.fd = os.open(f"/proc/{pid}/pagemap", os.O_RDONLY)
        try:
            self._memory = os.open(f"/proc/{pid}/mem", os.O_RDONLY) if frozen else -1
        except OSError:
            os.close(self.fd)
            raise

    def __enter__(self) -> Pagemap:
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.fd)
        if self._memory >= 0:
            os.close(self._memory)

    def scan(
        self,
        ranges: Sequence[Range],
        pages: Runs,
        guards: Runs,
        *,
        protect: bool,
        soft: bool,
        probe: bool = False,
    ) -> None:
        """With `probe`, guard pages are found also where the kernel `hides_guards`."""
        flags = lib.SCAN_SOFT_DIRTY if soft else _features() | lib.SCAN_PROTECT * protect
        flags |= lib.SCAN_PROBE_SWAPPED * probe
        packed = _pack(ranges)
        checked(
            lib.scan_pages(self.fd, self._memory, flags, packed, len(ranges), pages.native, guards.native)
        )

    def add_guards(self, ranges: Sequence[Range], guards: Runs) -> None:
        if ranges and _has_guards():
            checked(lib.scan_guards(self.fd, _features(), _pack(ranges), len(ranges), guards.native))

    def unregistered(self, ranges: Sequence[Range], own: int = -1) -> list[int]:
        """For each range, whether some of it is not watched by a userfaultfd.

        Given one's `own`, raises EBUSY if a range is watched by another.
        """
        marks = ffi.new("uint8_t[]", len(ranges))
        checked(lib.scan_unregistered(self.fd, own, _pack(ranges), len(ranges), marks))
        return list(marks)


@cache
def _features() -> int:
    with Pagemap("self") as pagemap:
        features = lib.scan_features(pagemap.fd)
        with (
            suppress(OSError),
            _own_userfaultfd() as fd,
            mmap.mmap(-1, _PROBE_SIZE, mmap.MAP_PRIVATE) as memory,
        ):
            start = address_of(memory)
            register(fd, start, start + len(memory))
            features |= lib.SCAN_SHOWS_HOLES * lib.scan_shows_holes(pagemap.fd, start, start + len(memory))
    return features


@cache
def _has_guards() -> bool:
    with suppress(OSError), mmap.mmap(-1, arch.PAGE, mmap.MAP_PRIVATE) as page:
        page.madvise(MADV_GUARD_INSTALL)
        return True
    return False


def hides_guards() -> bool:
    """Guard pages came with Linux 6.13, and at first could not be told from swapped ones."""
    return _has_guards() and not _features() & lib.SCAN_GUARDS


@contextmanager
def _own_userfaultfd() -> Iterator[int]:
    fd = syscall("userfaultfd", USERFAULTFD_FLAGS)
    try:
        enable_marking(fd)
        yield fd
    finally:
        os.close(fd)


def take_descriptor(pid: int, number: int) -> int:
    pidfd = pidfd_open(pid)
    try:
        return pidfd_getfd(pidfd, number)
    finally:
        os.close(pidfd)


def enable_marking(userfaultfd: int) -> None:
    """Writes to protected pages will then go through at once and only leave a mark."""
    fcntl.ioctl(userfaultfd, _API, struct.pack("3Q", 0xAA, _WP_ASYNC | _WP_UNPOPULATED, 0))


def register(userfaultfd: int, start: int, end: int) -> None:
    fcntl.ioctl(userfaultfd, _REGISTER, struct.pack("4Q", start, end - start, _MODE_WP, 0))
    # Before Linux 6.13, pages that mremap moved keep their protection bit although they can be written.
    unprotect(userfaultfd, start, end)


def unprotect(userfaultfd: int, start: int, end: int) -> None:
    fcntl.ioctl(userfaultfd, _WRITEPROTECT, struct.pack("3Q", start, end - start, 0))


def has_userfaultfd() -> bool:
    """Whether writes can be marked, and the calls that go with it are allowed."""
    try:
        with _own_userfaultfd() as fd:
            os.close(take_descriptor(os.getpid(), fd))
        kcmp(KCMP_VM, os.getpid(), os.getpid())
    except OSError:
        return False
    return bool(_features() & lib.SCAN_IOCTL)


def has_soft_dirty() -> bool:
    """A new page is soft-dirty wherever the kernel keeps that bit."""
    with mmap.mmap(-1, arch.PAGE, mmap.MAP_PRIVATE) as page, Pagemap("self") as pagemap:
        page[0] = 1
        return bool(
            int.from_bytes(os.pread(pagemap.fd, 8, address_of(page) // arch.PAGE * 8), "little") >> 55 & 1
        )
