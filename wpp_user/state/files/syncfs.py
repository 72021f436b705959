"""One file system, and the calls that make what was written to it durable."""

from __future__ import annotations

import errno
import os
import stat
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from wpp_user.linux.fds import closing
from wpp_user.linux.syscalls import syscall
from wpp_user.state.files.inodes import open_to_read
from wpp_user.text import shown

# Each subvolume or layer of these has a device number of its own.
_MANY_DEVICES = (b"btrfs", b"bcachefs", b"overlay")


class Descriptor:
    """Stays open until the last thread has let go of it."""

    def __init__(self, fd: int) -> None:
        self.fd = fd
        weakref.finalize(self, _close, fd).atexit = False


def _close(fd: int) -> None:
    with suppress(OSError):
        os.close(fd)


class FileSystem:
    """syncfs reports the write-back errors since its description was opened, and an earlier one only if
    nobody has been told of it. So `descriptor` is opened before the job writes, and `error` is kept."""

    def __init__(self, device: int, name: bytes) -> None:
        self.device, self.name = device, name
        self.type = b""  # Known of a local disk in the mount table.
        self.points: list[bytes] = []  # Where that is mounted. Empty once it has left the table.
        self.reachable = False  # Whether a path may have led the job there at any time.
        self.descriptor: Descriptor | None = None
        self.permanent = False  # The supervisor keeps it from being unmounted in any case.
        self.written = False  # Whether the job is known to have changed it.
        self.last_write = 0.0
        self.written_at = b""  # A name that the job has changed.
        self.watched = False  # Whether `descriptor` has heard of every error in the job's writes.
        self.needs_fsync = False  # Whether syncfs leaves a file's bytes or errors behind.
        self.closed_files: set[bytes] | None = None  # What the job has changed, if closing is not enough.
        self.error = ""
        self.flushing = False  # Whether a flush that no save waits for is under way.

    def is_device(self, device: int) -> bool:
        return device == self.device or self.type in _MANY_DEVICES

    def note_write(self) -> None:
        self.written, self.last_write = True, time.monotonic()

    @contextmanager
    def keeping_error(self, path: bytes, what: str = "writing to") -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or f"{what} {shown(path)} has failed ({error.strerror})"

    def open_mount_point(self) -> Descriptor | None:
        """None if all are closed to this user, or covered by other mounts."""
        for point in self.points:
            with suppress(OSError):
                found = os.stat(point)
                if self.is_device(found.st_dev) and (
                    stat.S_ISDIR(found.st_mode) or stat.S_ISREG(found.st_mode)
                ):
                    return Descriptor(open_to_read(point))
        return None

    def open_near(self, path: bytes) -> Descriptor | None:
        """A directory above `path`, which unlike a file has no lease to break and no space to hold."""
        above = []
        while path != (path := os.path.dirname(path)):
            with suppress(OSError):
                if os.stat(path).st_dev == self.device:
                    above.append(path)
        # A directory that may only be written to can still give a file without a name.
        for flags in (os.O_RDONLY | os.O_DIRECTORY, os.O_WRONLY | os.O_TMPFILE):
            for directory in reversed(above):
                with suppress(OSError):
                    return Descriptor(os.open(directory, flags, 0o600))
        return self.open_mount_point()

    def sync(self, fd: int) -> None:
        with self.keeping_error(self.name):
            syscall("syncfs", fd)
            # An error may have turned it read-only, and then syncfs does nothing.
            if self.type and os.fstatvfs(fd).f_flag & os.ST_RDONLY:
                _fsync(fd)

    def sync_file(self, descriptor: Descriptor, path: bytes) -> None:
        with self.keeping_error(path):
            _fsync(descriptor.fd)

    def sync_by_name(self, path: bytes) -> None:
        with self.keeping_error(path, "flushing"), suppress(FileNotFoundError, NotADirectoryError):
            mode = os.lstat(path).st_mode
            if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
                with closing(_open_any_way(path)) as fd:
                    _fsync(fd)


def _open_any_way(path: bytes) -> int:
    try:
        return open_to_read(path)
    except PermissionError:
        if os.path.isdir(path):
            raise
        return os.open(path, os.O_WRONLY | os.O_NONBLOCK)


def _fsync(fd: int) -> None:
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno != errno.EINVAL or not stat.S_ISDIR(os.fstat(fd).st_mode):
            raise
