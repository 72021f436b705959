"""Tells which parts of a file may have changed since a moment ago, without reading it.

Once a file's pages are clean, each write and each store through a mapping makes its page dirty. The page
stays so until it is written back. So while the disk has written nothing, the dirty pages show every change.
"""

from __future__ import annotations

import fcntl
import os
import re
from contextlib import suppress

from wpp_native.process import ffi, lib
from wpp_user.linux.fds import through
from wpp_user.linux.syscalls import checked, syscall
from wpp_user.state.files.inodes import is_dax
from wpp_user.state.files.record import Extents

_GET_FLAGS, _JOURNALS_DATA = 0x80086601, 0x4000
_WAIT_WRITE_AND_WAIT = 7
_WRITES, _SECTORS_WRITTEN = 4, 6  # Fields of a block device's stat.


def write_back(fd: int) -> None:
    syscall("sync_file_range", fd, 0, 0, _WAIT_WRITE_AND_WAIT)


class DirtyPages:
    """Make it after `write_back`, and before the file is read."""

    def __init__(self, fd: int) -> None:
        device = os.fstat(fd).st_dev
        self._disk = f"/sys/dev/block/{os.major(device)}:{os.minor(device)}"
        self._written: tuple[bytes, bytes] | None = None
        with suppress(OSError):
            if self._counts_writes() and self._goes_through_page_cache(fd):
                self._written = self._read_counts()

    def _counts_writes(self) -> bool:
        whole = self._disk + "/.." * os.path.exists(f"{self._disk}/partition")
        return _read(f"{whole}/queue/iostats").strip() == b"1"

    def _goes_through_page_cache(self, fd: int) -> bool:
        """Only ext4 is known to have no way round it but those that the tracer sees."""
        options = _read(f"/proc/fs/ext4/{os.path.basename(os.path.realpath(self._disk))}/options").split()
        flags = int.from_bytes(fcntl.ioctl(fd, _GET_FLAGS, bytes(8))[:4], "little")
        return b"data=journal" not in options and not flags & _JOURNALS_DATA and not is_dax(through(fd))

    def _read_counts(self) -> tuple[bytes, bytes]:
        fields = _read(f"{self._disk}/stat").split()
        return fields[_WRITES], fields[_SECTORS_WRITTEN]

    @property
    def is_usable(self) -> bool:
        return self._written is not None

    @property
    def is_intact(self) -> bool:
        with suppress(OSError):
            return self.is_usable and self._read_counts() == self._written
        return False

    def changed(self, fd: int, size: int) -> Extents | None:
        """None if that cannot be told. It takes Linux 6.5."""
        step, marks = lib.DIRTY_STEP, bytearray(size // lib.DIRTY_STEP + 1)
        try:
            checked(lib.blocks_find_dirty(fd, size, ffi.from_buffer("uint8_t[]", marks)))
        except OSError:
            return None
        runs = [(run.start() * step, run.end() * step) for run in re.finditer(b"\1+", marks)]
        return runs if self.is_intact else None


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()
