"""Takes a file back to the save, after setting aside in the store whatever that would destroy."""

from __future__ import annotations

import itertools
import os
import time
from contextlib import suppress

from wpp_user import text
from wpp_user.directory import SET_ASIDE
from wpp_user.errors import RestoreFailed
from wpp_user.linux.fds import closing, through
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Job
from wpp_user.state.files.extents import copy_bytes, data_extents, without
from wpp_user.state.files.inodes import version
from wpp_user.state.files.record import File

_PUNCH_HOLE = 3


def set_aside(store: bytes, name: bytes, fd: int, start: int) -> str:
    """Durably copies a file from `start` on. Returns the copy's path, fit to print."""
    directory = os.path.join(store, SET_ASIDE)
    with suppress(FileExistsError):
        os.mkdir(directory, 0o700)
    stem = b"%s/%s.%s.from-%d" % (directory, name[:160], time.strftime("%Y%m%dT%H%M%S").encode(), start)
    names = (stem + (b".%d" % number if number else b"") for number in itertools.count())
    path = next(name for name in names if not os.path.lexists(name))
    size = os.fstat(fd).st_size
    with closing(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)) as copy:
        try:
            copy_bytes(fd, copy, without(data_extents(fd, size), [(0, start)]), -start)
            os.ftruncate(copy, size - start)
            os.fsync(copy)
        except OSError:
            os.unlink(path)
            raise
    for parent in (directory, store):
        with closing(os.open(parent, os.O_RDONLY)) as entry:
            os.fsync(entry)
    return text.shown(path)


class Rewinds:
    """The last step of a restore. No file is touched until the bytes of all are safe."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._planned: list[tuple[File, int, int | None]] = []

    def plan(self, file: File, handle: int, saved: int | None) -> None:
        """Without a file of the `saved` bytes, it is only cut back."""
        self._planned.append((file, handle, saved))

    def __call__(self) -> None:
        file = None
        try:
            safe = []
            for file, handle, saved in self._planned:
                before = os.fstat(handle)
                with closing(os.open(through(handle), os.O_RDWR | os.O_NONBLOCK)) as fd:
                    start = file.size if saved is None else 0
                    safe.append((before, set_aside(self._job.store, os.path.basename(file.path), fd, start)))
            for (file, handle, saved), (before, kept) in zip(self._planned, safe, strict=True):
                if version(os.fstat(handle)) != version(before):
                    raise RestoreFailed(f"another program is writing to {file}. Stop it and try again.")
                with closing(os.open(through(handle), os.O_WRONLY | os.O_NONBLOCK)) as fd:
                    _put_back(file, fd, saved)
                if saved is None:
                    tail = text.size(before.st_size - file.size)
                    self._job.warn(
                        f"{file} grew after the save, and was cut back. Its last {tail} are in {kept}."
                    )
                else:
                    self._job.warn(f"{file} is as it was at the save again. What it held is in {kept}.")
        except OSError as error:
            raise RestoreFailed(
                f"cannot take {file} back to the save: {error.strerror}. Mend that and try again."
            ) from None


def _put_back(file: File, fd: int, saved: int | None) -> None:
    """In place: emptying the file would take the job's private copies of its pages along."""
    os.ftruncate(fd, file.size)
    if saved is not None:
        copy_bytes(saved, fd, file.contents.extents)
        for start, end in without([(0, file.size)], file.contents.extents):
            try:
                syscall("fallocate", fd, _PUNCH_HOLE, start, end - start)
            except OSError:
                copy_bytes(saved, fd, [(start, end)])
    os.fsync(fd)
