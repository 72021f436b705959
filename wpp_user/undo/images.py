"""Keeps what a change is about to destroy: the before-images that steps refer to."""

from __future__ import annotations

import os
import stat
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress

from wpp_user.linux.fds import closing, identity
from wpp_user.state.context import Job
from wpp_user.state.files import filesystems
from wpp_user.state.files.contents import samples
from wpp_user.state.files.inodes import open_to_read
from wpp_user.state.files.kept_links import KeptLinks
from wpp_user.undo.copies import LARGEST_INLINE, Mirror, make_durable
from wpp_user.undo.entries import Copy
from wpp_user.undo.epoch import Identity
from wpp_user.undo.history import Writer
from wpp_user.undo.log import sync_directory

# A larger copy is made on another thread, so that the tracer stays free for a trigger.
LARGEST_AT_ONCE = 4 << 20
# ext4 and XFS commit changes to names in their order, so a link is on the disk before the unlink after it.
_ORDERED = {0xEF53, 0x58465342}


class Images:
    """The tracer's thread uses it. `fd` is readable once work in the background has ended."""

    def __init__(self, job: Job, history: Writer) -> None:
        self._job, self._history = job, history
        self._mirrors: dict[Identity, Mirror] = {}
        self._thread: threading.Thread | None = None
        self._stopping = False
        self.may_copy_ahead = True  # Until that fails, as on a full disk.
        self._prepared: dict[Identity, bytes] = {}
        self._ready: dict[Identity, Copy | Exception] = {}
        self.fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)

    def link(self, path: bytes, found: os.stat_result) -> bytes:
        """Keeps a file by another name, if it can."""
        history, name = self._history, self._history.new_name()
        try:
            os.link(path, history.file(name), follow_symlinks=False)
        except OSError:
            history.discard([name])
            return b""
        history.claim(name, found.st_blocks * 512 * (found.st_nlink == 1), allocates=False)
        if self._job.part(filesystems.FileSystems).magic(found.st_dev, history.path) not in _ORDERED:
            sync_directory(history.path)
        self._job.part(KeptLinks).add(found, history.file(name))
        return name

    def copy(self, source: bytes, found: os.stat_result) -> Copy:
        """Its layers are not durable yet."""
        if ready := self._ready.pop(identity(found), None):
            if isinstance(ready, Exception):
                raise ready
            return ready
        if not found.st_size:
            return Copy()
        with closing(open_to_read(source)) as fd:
            if found.st_size <= LARGEST_INLINE:
                return Copy(os.pread(fd, found.st_size, 0))
            mirror = self._mirror(found) if found.st_size > LARGEST_AT_ONCE else Mirror(self._history)
            copy = mirror.update(fd, hurry=True)
        assert copy
        return copy

    def _mirror(self, found: os.stat_result) -> Mirror:
        return self._mirrors.setdefault(identity(found), Mirror(self._history))

    def is_quick(self, found: os.stat_result) -> bool:
        return found.st_size <= LARGEST_AT_ONCE or identity(found) in self._ready

    def copy_in_background(self, source: bytes, found: os.stat_result) -> None:
        """`copy` then has it at once. The job must not change the file meanwhile."""

        def work() -> None:
            try:
                if copy := self._update(mirror, source, hurry=True):
                    self._ready[identity(found)] = copy
            except Exception as error:
                self._ready[identity(found)] = error

        self.stop()
        mirror = self._mirror(found)
        self.start(work)

    def copy_ahead(self, source: bytes, found: os.stat_result) -> None:
        """Spares a later copy most of its work, if that is much. The file may change meanwhile."""

        def work() -> None:
            try:
                self._update(mirror, source, hurry=False)
            except OSError:
                self.may_copy_ahead = False

        if self.may_copy_ahead and not self.is_busy and found.st_size > LARGEST_AT_ONCE:
            mirror = self._mirror(found)
            if mirror.is_wasteful:
                mirror.start_again()
            if not mirror.is_whole or mirror.lacks_much_of(found.st_size):
                self.start(work)

    def prepare(self, files: list[tuple[bytes, os.stat_result]]) -> None:
        """For the files that a snapshot is about to copy."""

        def work() -> None:
            for path, mirror, magic in mirrors:
                with suppress(OSError), closing(open_to_read(path)) as fd:
                    mirror.prepare(fd, lambda: self._stopping, stamps_stores=magic in filesystems.DISKS)

        self.stop()
        magic_of = self._job.part(filesystems.FileSystems).magic
        mirrors = [(path, self._mirror(found), magic_of(found.st_dev, path)) for path, found in files]
        self._prepared = {identity(found): path for path, found in files}
        self.start(work)

    def note_freeze(self) -> None:
        prepared, self._prepared = self._prepared, {}
        for key, mirror in self._mirrors.items():
            with ExitStack() as scope:
                fd = None
                with suppress(KeyError, OSError):
                    fd = scope.enter_context(closing(open_to_read(prepared[key])))
                mirror.note_freeze(fd if fd is not None and identity(os.fstat(fd)) == key else None)

    def note_resize(self, found: os.stat_result) -> None:
        if mirror := self._mirrors.get(identity(found)):
            mirror.distrust_dirty_pages()

    def _update(self, mirror: Mirror, source: bytes, *, hurry: bool) -> Copy | None:
        with closing(open_to_read(source)) as fd:
            if not stat.S_ISREG(os.fstat(fd).st_mode):
                return None
            copy = mirror.update(fd, hurry=hurry, stop=lambda: self._stopping)
        if copy and not self._stopping:
            make_durable(self._history, [copy])
        return copy

    @property
    def is_busy(self) -> bool:
        return self._thread is not None

    @property
    def is_stopping(self) -> bool:
        return self._stopping

    def start(self, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                work()
            finally:
                os.eventfd_write(self.fd, 1)

        self._stopping = False
        thread = threading.Thread(target=run, name="undo", daemon=True)
        thread.start()
        self._thread = thread

    def collect(self) -> None:
        with suppress(BlockingIOError):
            os.eventfd_read(self.fd)
            self._thread = None

    def interrupt(self) -> None:
        """Tells the background to stop, without waiting for it."""
        self._stopping = self.is_busy

    def stop(self) -> None:
        if self._thread:
            self._stopping = True
            self._thread.join()
            self.collect()
        self._stopping = False

    def forget_unused(self) -> None:
        if not self.is_busy:
            self._mirrors = {key: mirror for key, mirror in self._mirrors.items() if mirror.is_whole}

    def forget_ready(self) -> None:
        self._ready.clear()


def sample(source: bytes, size: int) -> int | None:
    with suppress(PermissionError), closing(open_to_read(source)) as fd:
        return samples(fd, size)
    return None
