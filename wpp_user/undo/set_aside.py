"""Keeps what a rewind removes or overwrites, under its own path in a new folder of STORE/set-aside."""

from __future__ import annotations

import errno
import itertools
import os
import stat
import time
from collections.abc import Iterable
from contextlib import suppress

from wpp_user.directory import SET_ASIDE
from wpp_user.linux.fds import closing, through
from wpp_user.linux.syscalls import syscall
from wpp_user.state.files.extents import copy_bytes, data_extents, merged, without
from wpp_user.state.files.record import Extents
from wpp_user.undo.copies import reflink

# Of a larger file that is overwritten in part, only those parts are kept.
_LARGEST_WHOLE = 64 << 20
_LONGEST_NAME = 200


class SetAside:
    """What has been copied is safe only after `sync`."""

    def __init__(self, store: bytes) -> None:
        self._top = os.path.join(store, SET_ASIDE)
        self.folder = b""
        self.files = self.bytes = 0
        self._is_synced = True

    def _place(self, path: bytes, suffix: bytes = b"") -> bytes:
        if not self.folder:
            with suppress(FileExistsError):
                os.mkdir(self._top, 0o700)
            self.folder = _unused(os.path.join(self._top, time.strftime("%Y%m%dT%H%M%S").encode()))
            os.mkdir(self.folder, 0o700)
        *directories, name = path.split(b"/")[1:]
        place = self.folder
        for directory in directories:
            # The same name may have been a file or a link at another time.
            names = (place + b"/" + directory[: 255 - len(end)] + end for end in _endings())
            place = next(each for each in names if not os.path.lexists(each) or _is_directory(each))
            with suppress(FileExistsError):
                os.mkdir(place, 0o700)
        self.files += 1
        return _unused(place + b"/" + name[:_LONGEST_NAME] + suffix)

    def move(self, path: bytes, directory: int, name: bytes, found: os.stat_result) -> bool:
        """Takes the file itself, if it can."""
        place = self._place(path)
        try:
            os.rename(name, place, src_dir_fd=directory)
        except OSError as error:
            self.files -= 1
            if error.errno not in (errno.EXDEV, errno.EACCES, errno.EPERM):
                raise
            return False
        self.bytes += found.st_size * stat.S_ISREG(found.st_mode)
        return True

    def copy_link(self, path: bytes, target: bytes) -> None:
        os.symlink(target, self._place(path))
        self._is_synced = False

    def copy_whole(self, path: bytes, handle: int) -> None:
        with closing(os.open(through(handle), os.O_RDONLY | os.O_NONBLOCK)) as fd:
            self._copy(self._place(path), fd, None, 0)

    def copy_tail(self, path: bytes, fd: int, start: int) -> None:
        size = os.fstat(fd).st_size
        self._copy(self._place(path, b".from-%d" % start), fd, [(start, size)], start)

    def copy_parts(self, path: bytes, fd: int, parts: Iterable[tuple[int, int]]) -> None:
        """A large file becomes a sparse one, with those parts at their offsets."""
        if os.fstat(fd).st_size <= _LARGEST_WHOLE:
            self._copy(self._place(path), fd, None, 0)
        else:
            self._copy(self._place(path, b".parts"), fd, merged(list(parts)), 0)

    def _copy(self, place: bytes, fd: int, parts: Extents | None, start: int) -> None:
        size = os.fstat(fd).st_size
        extents = data_extents(fd, size)
        if parts is not None:
            extents = without(extents, without([(0, 2**63)], parts))
        self._is_synced = False
        with closing(os.open(place, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)) as copy:
            try:
                if parts is not None or not reflink(fd, copy):
                    copy_bytes(fd, copy, extents, -start)
                os.ftruncate(copy, size - start)
            except OSError:
                os.unlink(place)
                raise
        self.bytes += sum(min(end, size) - low for low, end in extents if low < size)

    def sync(self) -> None:
        if not self._is_synced:
            with closing(os.open(self.folder, os.O_RDONLY)) as fd:
                syscall("syncfs", fd)
            self._is_synced = True


def _endings() -> Iterable[bytes]:
    return (b".%d" % number if number else b"" for number in itertools.count())


def _unused(stem: bytes) -> bytes:
    return next(stem + end for end in _endings() if not os.path.lexists(stem + end))


def _is_directory(path: bytes) -> bool:
    return stat.S_ISDIR(os.lstat(path).st_mode)
