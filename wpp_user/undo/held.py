"""The files that a job can write to with no further call, as it goes on from a generation."""

from __future__ import annotations

import fcntl
import os
import stat
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from wpp_user.linux.fds import DELETED, identity, through
from wpp_user.state.context import Job, Process
from wpp_user.state.descriptors.file import OpenFile
from wpp_user.state.files import record
from wpp_user.state.files.contents import LARGEST_OUTPUT, LARGEST_WRITTEN
from wpp_user.state.files.record import File, split_id
from wpp_user.state.image import Image
from wpp_user.state.streams import STREAMS
from wpp_user.undo.entries import CONTENTS, LENGTH, Level, User
from wpp_user.undo.lookup import lstat
from wpp_user.undo.writers import UNKNOWN


class Writable(NamedTuple):
    path: bytes
    stat: os.stat_result
    level: Level
    appends: bool
    descriptions: int  # For writing, of those that the job can close.
    user: User | None = None
    file: File | None = None  # None if it is inherited.
    link: bytes = b""  # Under /proc, of a descriptor for one of them.
    leased: bool = False  # Opening it would send the job a signal.
    stream: bool = False


def writable_files(job: Job, image: Image, processes: Iterable[Process]) -> Iterator[Writable]:
    tasks = {process.inner: process.task for process in processes}
    descriptions: dict[int, list[OpenFile]] = {}
    leased, descriptors = set(), {}
    holders = {
        each.id: b"/proc/%d/fd/%d" % (tasks[pid], each.number)
        for pid, table in image.descriptors.tables.items()
        for each in table
    }
    for id, description in image.descriptors.descriptions.items():
        if isinstance(opened := description.record, OpenFile):
            index = split_id(opened.file)[0]
            if opened.flags & os.O_ACCMODE:
                descriptions.setdefault(index, []).append(opened)
                descriptors[index] = holders.get(id, b"")
            if any(lock.kind == "lease" for lock in description.locks):
                leased.add(index)
    seen: set[tuple[int, int]] = set()
    for index, file in enumerate(image.files.files):
        writers = descriptions.get(index, [])
        is_written = file.kind == "named" and file.uses & record.CHANGES
        if is_written and (found := lstat(file.path)) and stat.S_ISREG(found.st_mode):
            seen.add(identity(found))
            count = UNKNOWN if file.uses & record.MAPS else len(writers)
            level, appends = _level(file, writers)
            yield Writable(
                file.path,
                found,
                level,
                appends,
                count,
                _user(file),
                file,
                descriptors.get(index, b""),
                index in leased,
            )
    yield from _inherited(job, (), seen)


def inherited_files(job: Job, others: Iterable[int]) -> Iterator[Writable]:
    """What a new job gets: its streams, and those other descriptors of this process."""
    return _inherited(job, others, set())


def _inherited(job: Job, others: Iterable[int], seen: set[tuple[int, int]]) -> Iterator[Writable]:
    for fd, is_stream in [
        *((job.streams.copies.get(n), True) for n in STREAMS),
        *((fd, False) for fd in others),
    ]:
        if (each := _inherited_file(fd, is_stream)) and identity(each.stat) not in seen:
            seen.add(identity(each.stat))
            yield each


def _level(file: File, writers: list[OpenFile]) -> tuple[Level, bool]:
    # After a reboot, this copy may be all that is left of a temporary file.
    if file.temporary and not file.contents.space:
        return CONTENTS, False
    if file.uses & record.CHANGES == record.APPENDS:
        return LENGTH, True
    at_end = all(opened.offset >= file.size or opened.flags & os.O_APPEND for opened in writers)
    sequential = at_end and not file.uses & (record.UPDATES | record.STORES)
    return LENGTH if sequential and file.size > LARGEST_OUTPUT else CONTENTS, False


def _user(file: File) -> User | None:
    """With none of the user's other groups, which matters only if the file has been replaced."""
    if not file.user or os.geteuid() != 0:
        return None
    return User(file.user, file.gid if file.uid == file.user else file.user, [])


def _inherited_file(fd: int | None, is_stream: bool) -> Writable | None:
    if fd is None or not stat.S_ISREG((found := os.fstat(fd)).st_mode):
        return None
    flags, path = fcntl.fcntl(fd, fcntl.F_GETFL), os.readlink(through(fd))
    if not flags & os.O_ACCMODE or not found.st_nlink or path.endswith(DELETED):
        return None
    appends = bool(flags & os.O_APPEND)
    sequential = is_stream and flags & os.O_ACCMODE == os.O_WRONLY and found.st_size > LARGEST_WRITTEN
    return Writable(
        path,
        found,
        LENGTH if appends or sequential else CONTENTS,
        appends,
        0 if is_stream else UNKNOWN,
        stream=is_stream,
    )
