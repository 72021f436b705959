"""Copies of files for the undo record. A large file is copied once, and after that only where it changed."""

from __future__ import annotations

import errno
import fcntl
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from wpp_native.process import ffi, lib
from wpp_user.errors import StoreDamaged
from wpp_user.linux.aside import Aside
from wpp_user.linux.fds import closing
from wpp_user.linux.syscalls import checked
from wpp_user.state.files.extents import chunks, data_extents, merged, whole_pages, without
from wpp_user.state.files.record import Extents
from wpp_user.text import shown
from wpp_user.undo.entries import Copy, Layer
from wpp_user.undo.history import History, Writer
from wpp_user.undo.log import sync_directory

LARGEST_INLINE = 64 << 10
_BLOCK = lib.FILE_BLOCK
_HASH_SIZE = 16
_FICLONE = 0x40049409
# Between two looks at the room and at whether to stop.
_STEP = 16 << 20
_MOST_THREADS = 4
_MOST_LAYERS = 64


def reflink(source: int, sink: int) -> bool:
    try:
        fcntl.ioctl(sink, _FICLONE, source)
    except OSError:
        return False
    return True


class _Hashes:
    """One for each block of a file."""

    def __init__(self) -> None:
        self._bytes = bytearray()

    def resize(self, size: int) -> None:
        length = whole_pages(size) // _BLOCK * _HASH_SIZE
        self._bytes = self._bytes[:length].ljust(length, b"\0")

    def update(self, fd: int, size: int, start: int, end: int, changed: bytearray, sink: int = -1) -> None:
        hashes = ffi.from_buffer("struct block_hash[]", self._bytes)
        marks = ffi.from_buffer("uint8_t[]", changed)
        checked(lib.blocks_copy_changed(fd, size, start // _BLOCK, end // _BLOCK, hashes, marks, sink))

    def digest(self) -> int:
        hashes = ffi.from_buffer("struct block_hash[]", self._bytes)
        return lib.blocks_digest(hashes, len(hashes))


def _marked(changed: bytearray, start: int, end: int) -> Extents:
    runs = re.compile(b"\1+").finditer(changed, start // _BLOCK, end // _BLOCK)
    return [(run.start() * _BLOCK, run.end() * _BLOCK) for run in runs]


class Mirror:
    """The layers that add up to a file as it was last read. One thread at a time may use it."""

    def __init__(self, history: Writer) -> None:
        self._history = history
        self._layers: list[Layer] = []
        self._hashes = _Hashes()
        self._data: Extents = []  # Where the layers may have more than zeros.
        self._is_partial = False
        self._new_names: list[bytes] = []  # Of the update that is under way.

    @property
    def is_whole(self) -> bool:
        """A layer goes with the last log that needs it."""
        return bool(self._layers) and all(self._history.has(layer.name) for layer in self._layers)

    @property
    def is_wasteful(self) -> bool:
        """Whether so much has been copied twice that it pays to start again."""
        stored = sum(end - start for layer in self._layers for start, end in layer.extents or ())
        return len(self._layers) > _MOST_LAYERS or stored > 1.5 * sum(e - s for s, e in self._data)

    def lacks_much_of(self, size: int) -> bool:
        return self._is_partial or size > self._layers[-1].size * 1.05

    def start_again(self) -> None:
        self._layers, self._hashes, self._data = [], _Hashes(), []

    def update(self, fd: int, *, hurry: bool, stop: Callable[[], bool] = bool) -> Copy | None:
        """None if it was told to stop; the next update then has less to copy. `make_durable` must follow."""
        if not self.is_whole or len(self._layers) > 4 * _MOST_LAYERS:
            self.start_again()
        self._history.keep(layer.name for layer in self._layers)
        size, self._new_names, self._is_partial = os.fstat(fd).st_size, [], False
        try:
            if clone := self._clone(fd, size):
                self._layers, self._hashes, self._data = [clone], _Hashes(), []
                return Copy(layers=[clone])
            if self._layers and self._layers[0].extents is None:
                self.start_again()
            self._is_partial = not self._add_layers(fd, size, hurry, stop)
        except BaseException:
            self._history.discard(self._new_names)
            self.start_again()
            raise
        return None if self._is_partial else Copy(layers=self._layers.copy(), digest=self._hashes.digest())

    def _clone(self, fd: int, size: int) -> Layer | None:
        if self._layers and self._layers[0].extents is not None:
            return None
        name = self._history.new_name()
        with closing(self._create(name)) as sink:
            if reflink(fd, sink):
                return Layer(name, size, None)
        self._history.discard([name])
        return None

    def _create(self, name: bytes) -> int:
        self._new_names.append(name)
        return os.open(self._history.file(name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)

    def _add_layers(self, fd: int, size: int, hurry: bool, stop: Callable[[], bool]) -> bool:
        self._hashes.resize(size)
        end = whole_pages(size)
        self._data = without(merged(self._data + data_extents(fd, size)), [(end, 2**63)])
        pieces = list(chunks(self._data, _STEP))
        count = min(len(os.sched_getaffinity(0)), _MOST_THREADS, len(pieces)) if hurry else 1
        changed, made = bytearray(end // _BLOCK), list[Layer]()
        waiting = pieces[::-1]
        work = partial(self._add_layer, fd, size, waiting, changed, made, stop)
        with ExitStack() as helpers:
            for _ in range(count - 1):
                helpers.callback(Aside(work).wait)
            work()
        useful = [layer for layer in made if layer.extents]
        if not useful and (not self._layers or self._layers[-1].size != size):
            useful = made[:1]
        self._history.discard(layer.name for layer in made if layer not in useful)
        self._layers += useful
        return not waiting

    def _add_layer(
        self,
        fd: int,
        size: int,
        waiting: list[tuple[int, int]],
        changed: bytearray,
        made: list[Layer],
        stop: Callable[[], bool],
    ) -> None:
        """Takes pieces until none is waiting. Other threads may do the same."""
        name, extents = self._history.new_name(), Extents()
        with closing(self._create(name)) as sink, suppress(IndexError):
            while not stop():
                start, length = waiting.pop()
                before = os.lseek(sink, 0, os.SEEK_CUR)
                self._hashes.update(fd, size, start, start + length, changed, sink)
                self._history.claim(name, os.lseek(sink, 0, os.SEEK_CUR) - before, allocates=False)
                extents += _marked(changed, start, start + length)
        made.append(Layer(name, size, merged(extents)))


def make_durable(history: History, copies: list[Copy]) -> None:
    names = {layer.name for copy in copies for layer in copy.layers}
    for name in names:
        with open(history.file(name), "rb") as file:
            os.fsync(file.fileno())
    if names:
        sync_directory(history.path)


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
            if os.pread(fd, len(data), offset) != data:
                yield offset, data
        size = min(self._size, os.fstat(fd).st_size)
        for offset, length in chunks(without(data_extents(fd, size), [*self.extents, (size, 2**63)])):
            if os.pread(fd, length, offset).strip(b"\0"):
                yield offset, bytes(length)

    def digest(self) -> int:
        hashes, changed = _Hashes(), bytearray(whole_pages(self._size) // _BLOCK)
        hashes.resize(self._size)
        with closing(os.memfd_create("wpp")) as scratch:
            for offset, data in self.pieces():
                os.pwrite(scratch, data, offset)
                hashes.update(scratch, self._size, offset, whole_pages(offset + len(data)), changed)
                os.ftruncate(scratch, 0)
        return hashes.digest()


@contextmanager
def opened(history: History, copy: Copy, size: int, load: Callable[[int, int, int], None]) -> Iterator[Saved]:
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
