"""A hash for each block of a file. See native/files/blocks.c."""

from __future__ import annotations

from wpp_native.process import ffi, lib
from wpp_user.linux.syscalls import checked
from wpp_user.state.files.extents import whole_pages

BLOCK = lib.FILE_BLOCK
_HASH_SIZE = 16


class Hashes:
    def __init__(self) -> None:
        self._bytes = bytearray()

    def resize(self, size: int) -> None:
        length = whole_pages(size) // BLOCK * _HASH_SIZE
        if length != len(self._bytes):
            self._bytes = self._bytes[:length].ljust(length, b"\0")

    def update(self, fd: int, size: int, start: int, end: int, changed: bytearray, sink: int = -1) -> None:
        hashes = ffi.from_buffer("struct block_hash[]", self._bytes)
        marks = ffi.from_buffer("uint8_t[]", changed)
        checked(lib.blocks_copy_changed(fd, size, start // BLOCK, end // BLOCK, hashes, marks, sink))

    def digest(self) -> int:
        hashes = ffi.from_buffer("struct block_hash[]", self._bytes)
        return lib.blocks_digest(hashes, len(hashes))
