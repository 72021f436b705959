"""Reads the copy of a file back from the undo record."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from wpp_user.errors import StoreDamaged
from wpp_user.linux.fds import closing
from wpp_user.state.files.extents import chunks, data_extents, merged, whole_pages, without
from wpp_user.text import shown
from wpp_user.undo.entries import Copy, Layer
from wpp_user.undo.hashes import BLOCK, Hashes
from wpp_user.undo.history import History

_FINE = 16 << 10


class Saved:
    """The bytes of a copy, ready to be read."""

    def __init__(self, size: int, parts: list[tuple[int, int, int, int]]) -> None:
        self._size = size
        self._parts = sorted(parts)  # The start and end in the original, and a descriptor and offset.
        self.extents = merged([(start, end) for start, end, _, _ in self._parts])

    def pieces(self) -> Iterator[tuple[int, bytes]]:
        """The offset and bytes of all that is not a hole."""
        for start, end, fd, stored_at in self._parts:
            for offset, length in chunks([(start, min(end, self._size))]):
                yield offset, os.pread(fd, length, stored_at + offset - start).ljust(length, b"\0")

    def differences(self, fd: int) -> Iterator[tuple[int, bytes]]:
        """The pieces that the file does not hold. What lies past the copy's end is not looked at."""
        for offset, data in self.pieces():
            if (present := os.pread(fd, len(data), offset)) != data:
                for at, length in chunks([(0, len(data))], _FINE):
                    if present[at : at + length] != data[at : at + length]:
                        yield offset + at, data[at : at + length]
        size = min(self._size, os.fstat(fd).st_size)
        for offset, length in chunks(without(data_extents(fd, size), [*self.extents, (size, 2**63)])):
            if os.pread(fd, length, offset).strip(b"\0"):
                yield offset, bytes(length)

    def digest(self) -> int:
        hashes, changed = Hashes(), bytearray(whole_pages(self._size) // BLOCK)
        hashes.resize(self._size)
        with closing(os.memfd_create("wpp")) as scratch:
            for offset, data in self.pieces():
                os.pwrite(scratch, data, offset)
                hashes.update(scratch, self._size, offset, whole_pages(offset + len(data)), changed)
                os.ftruncate(scratch, 0)
        return hashes.digest()


@contextmanager
def open_copy(
    history: History, copy: Copy, size: int, load: Callable[[int, int, int], None]
) -> Iterator[Saved]:
    """`load` writes so many bytes of a space of the generation to a descriptor."""
    with ExitStack() as files:
        if not copy.layers:
            fd = files.enter_context(closing(os.memfd_create("wpp")))
            os.ftruncate(fd, size)
            load(copy.space, size, fd) if copy.space else os.pwrite(fd, copy.inline, 0)
            yield Saved(size, [(start, end, fd, start) for start, end in data_extents(fd, size)])
            return
        parts, hidden = [], [(whole_pages(size), 2**63)]
        for layer in reversed(copy.layers):
            fd = files.enter_context(closing(_open_layer(history, layer)))
            hidden = merged([*hidden, (whole_pages(layer.size), 2**63)])
            extents = data_extents(fd, layer.size) if layer.extents is None else layer.extents
            visible, stored_at = without(extents, hidden)[::-1], 0
            for start, end in extents:
                stored_at = start if layer.extents is None else stored_at
                while visible and visible[-1][0] < end:
                    low, high = visible.pop()
                    parts.append((low, high, fd, stored_at + low - start))
                stored_at += end - start
            hidden = merged(hidden + extents)
        yield Saved(size, parts)


def _open_layer(history: History, layer: Layer) -> int:
    try:
        return os.open(history.file(layer.name), os.O_RDONLY | os.O_NOFOLLOW)
    except OSError as error:
        if error.errno != errno.ENOENT:
            raise
        raise StoreDamaged(f"{shown(history.file(layer.name))} is missing") from None
