"""Gets an open file that must be made again its old inode number, before another file gets that.

HDF5, SQLite and gfortran know their open files by number, and take any file that has one for the open file.
Linux does not let us choose a number. But tmpfs counts upwards, and ext4 gives the lowest that is free, so
making nameless files one after the other leads to it.
"""

from __future__ import annotations

import errno
import os
import resource
from collections.abc import Iterable
from contextlib import suppress

from wpp_user.linux import procfs
from wpp_user.linux.fds import closing, opened, through
from wpp_user.state.context import Restoring
from wpp_user.state.files.paths import nearest_directory
from wpp_user.state.files.record import File

_MOST_TRIES = 4096


def make_unnamed(directory: int) -> int:
    return os.open(b".", os.O_RDWR | os.O_TMPFILE, 0o700, dir_fd=directory)


def give_name(fd: int, path: bytes, directory: int) -> None:
    """A link cannot cross mounts, and `directory` may be on the job's copy of the file's mount."""
    parent, name = os.path.split(path)
    try:
        os.link(through(fd), name, dst_dir_fd=directory, follow_symlinks=True)
    except OSError as error:
        with opened(parent, os.O_PATH) as own:
            if error.errno != errno.EXDEV or not os.path.sameopenfile(own, directory):
                raise
            os.link(through(fd), name, dst_dir_fd=own, follow_symlinks=True)


def _mount_of(fd: int) -> int:
    return procfs.Fields(procfs.read("self", f"fdinfo/{fd}")).number("mnt_id")


class InodeNumbers:
    def __init__(self, restoring: Restoring) -> None:
        self._restoring = restoring
        self._wanted: dict[int, dict[int, bytes]] = {}  # Paths, by mount and number.
        self._reserved: dict[bytes, int] = {}  # A nameless file with the number, by path.
        self._tried: set[bytes] = set()
        self._tries_left = min(_MOST_TRIES, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4)
        restoring.cleanup.callback(self._close)

    def reserve(self, files: Iterable[File]) -> None:
        """Must come before the restore makes any file."""
        directories = []
        for file in files:
            is_remade = file.kind == "named" and (file.temporary or file.parents is not None)
            if is_remade and file.is_regular and file.uses and not os.path.lexists(file.path):
                with suppress(OSError), closing(nearest_directory(b"", file.path)[0].handle) as directory:
                    self._wanted.setdefault(_mount_of(directory), {})[file.inode] = file.path
                    directories.append(os.readlink(through(directory)))
        for path in directories:
            self._try_in(path)

    def take(self, path: bytes) -> int | None:
        """For each regular file that is about to be made. The caller closes the descriptor."""
        # On ext4 the number depends on the directory, which may have been made only now.
        self._try_in(os.path.dirname(path))
        return self._reserved.pop(path, None)

    def release(self, path: bytes) -> None:
        """As `take`, for a caller that makes the file itself. On a disk, that then gets the freed number."""
        if (fd := self.take(path)) is not None:
            os.close(fd)

    def _try_in(self, path: bytes) -> None:
        if path in self._tried or self._tries_left <= 0 or not any(self._wanted.values()):
            return
        self._tried.add(path)
        with suppress(OSError), opened(path, os.O_PATH) as directory:
            wanted, number = self._wanted.get(_mount_of(directory), {}), 0
            while wanted and (not number or any(0 < each - number <= self._tries_left for each in wanted)):
                number = os.fstat(fd := make_unnamed(directory)).st_ino
                if number in wanted:
                    self._reserved[wanted.pop(number)] = fd
                else:
                    self._restoring.closing(fd)  # Until then, it cannot be given out again.
                    self._tries_left -= 1

    def _close(self) -> None:
        while self._reserved:
            os.close(self._reserved.popitem()[1])
