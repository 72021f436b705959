"""Copies of files for the undo record. A large file is copied once, and after that only where it changed."""

from __future__ import annotations

import fcntl
import os
import re
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from wpp_user.linux.aside import Aside
from wpp_user.linux.fds import closing
from wpp_user.state.files.contents import has_settled
from wpp_user.state.files.extents import chunks, data_extents, merged, whole_pages, without
from wpp_user.state.files.inodes import Version, version
from wpp_user.state.files.record import Extents
from wpp_user.undo.dirty_pages import DirtyPages, write_back
from wpp_user.undo.entries import Copy, Layer
from wpp_user.undo.hashes import BLOCK, Hashes
from wpp_user.undo.history import History, Writer
from wpp_user.undo.log import sync_directory

LARGEST_INLINE = 64 << 10
_FICLONE = 0x40049409
# Between two looks at the room and at whether to stop.
_STEP = 16 << 20
_MOST_THREADS = 4
_MOST_LAYERS = 64
_ATTEMPTS = 2
_TICK = 0.02  # Timestamps move at least this often, where there are reflinks.


def reflink(source: int, sink: int) -> bool:
    try:
        fcntl.ioctl(sink, _FICLONE, source)
    except OSError:
        return False
    return True


def _marked(changed: bytearray, start: int, end: int) -> Extents:
    runs = re.compile(b"\1+").finditer(changed, start // BLOCK, end // BLOCK)
    return [(run.start() * BLOCK, run.end() * BLOCK) for run in runs]


class Mirror:
    """The layers that add up to a file as it was last read. One thread at a time may use it."""

    def __init__(self, history: Writer) -> None:
        self._history = history
        self._layers: list[Layer] = []
        self._hashes = Hashes()
        self._data: Extents = []  # Where the layers may have more than zeros.
        self._is_partial = self._is_trusted = False
        self._dirty: DirtyPages | None = None  # Since the last update, if that can be told.
        self._changed: Extents | None = None  # What it showed at the freeze.
        self._settled: Version | None = None  # The file's at that update, if any change must show in it.
        # A long write sets the timestamps as it begins, so they count only after a look at the stopped job.
        self._settling: Version | None = None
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
        self._dirty = self._changed = self._settled = self._settling = None
        self._layers, self._hashes, self._data = [], Hashes(), []

    def distrust_dirty_pages(self) -> None:
        """Any thread may call it, for a change that leaves no page dirty."""
        self._is_trusted = False

    def prepare(self, fd: int, stop: Callable[[], bool], *, stamps_stores: bool) -> None:
        """Reads the file while the job still runs, so that an update right afterwards has little to read.

        `stamps_stores` says that its file system sets the timestamps at the first store to a clean page.
        """
        for _ in range(_ATTEMPTS):
            if self._is_current(found := os.fstat(fd)):
                return
            self._is_trusted, self._dirty, self._settling = True, None, None
            write_back(fd)
            if self._is_reflink:
                self._clone_if_idle(fd, stop)
                return
            dirty = DirtyPages(fd)
            if not self.update(fd, hurry=True, stop=stop) or self._is_reflink:
                return
            self._dirty, self._settling = (
                dirty,
                version(found) if stamps_stores and has_settled(found) else None,
            )
            if dirty.is_intact or not dirty.is_usable:
                return
            # The disk was busy, perhaps with this very copy.
            make_durable(self._history, [Copy(layers=self._layers)])

    def _clone_if_idle(self, fd: int, stop: Callable[[], bool]) -> None:
        """A reflink waits for the writes that are under way, and any later one moves the timestamps."""
        before = version(os.fstat(fd))
        time.sleep(_TICK)
        if version(os.fstat(fd)) == before and self.update(fd, hurry=True, stop=stop) and self._is_reflink:
            self._settled = before

    def note_freeze(self, fd: int | None) -> None:
        """Must come before the save writes to the disk. `fd` is for the file, if it has been prepared."""
        dirty, self._dirty, self._changed = self._dirty, None, None
        if dirty and fd is not None and self._is_trusted:
            self._changed = dirty.changed(fd, os.fstat(fd).st_size)

    def _is_current(self, found: os.stat_result) -> bool:
        return self._settled == version(found) and self.is_whole

    @property
    def _is_reflink(self) -> bool:
        return bool(self._layers) and self._layers[0].extents is None

    def _suspect_parts(self, fd: int, size: int) -> Extents:
        """Also brings `_data` up to date."""
        changed, self._changed, beyond = self._changed, None, [(whole_pages(size), 2**63)]
        if self._is_current(os.fstat(fd)):
            return []
        self._settled, self._settling = self._settling, None
        self._data = without(
            merged(self._data + (data_extents(fd, size) if changed is None else changed)), beyond
        )
        return self._data if changed is None else without(changed, beyond)

    def update(self, fd: int, *, hurry: bool, stop: Callable[[], bool] | None = None) -> Copy | None:
        """`stop` is for when the job runs meanwhile. If that says so, this returns None, and the next
        update has less to copy. `make_durable` must follow."""
        if stop:
            self._settling = self._dirty = self._changed = None
        if not self.is_whole or len(self._layers) > 4 * _MOST_LAYERS:
            self.start_again()
        self._history.keep(layer.name for layer in self._layers)
        size, self._new_names, self._is_partial = os.fstat(fd).st_size, [], False
        try:
            if self._is_reflink and self._is_current(os.fstat(fd)):
                return Copy(layers=self._layers.copy())
            if clone := self._clone(fd, size):
                self._settled = None
                self._layers, self._hashes, self._data = [clone], Hashes(), []
                return Copy(layers=[clone])
            if self._is_reflink:
                self.start_again()
            self._is_partial = not self._add_layers(fd, size, hurry, stop or bool)
        except BaseException:
            self._history.discard(self._new_names)
            self.start_again()
            raise
        return None if self._is_partial else Copy(layers=self._layers.copy(), digest=self._hashes.digest())

    def _clone(self, fd: int, size: int) -> Layer | None:
        if self._layers and not self._is_reflink:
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
        pieces = list(chunks(self._suspect_parts(fd, size), _STEP))
        count = min(len(os.sched_getaffinity(0)), _MOST_THREADS, len(pieces)) if hurry else 1
        changed, made = bytearray(whole_pages(size) // BLOCK), list[Layer]()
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
