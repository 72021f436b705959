"""Pipes and FIFOs, with what they hold."""

from __future__ import annotations

import errno
import fcntl
import os
import stat
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import partial

import msgspec

from wpp_user.errors import RestoreFailed, Unsupported
from wpp_user.linux import pipes
from wpp_user.linux.fds import DELETED, identity, opened, through, unread
from wpp_user.state.context import Job, Restoring, Saving
from wpp_user.state.descriptors.kind import Found, Holder, Kind, Record, Restorer, Saver
from wpp_user.state.files.handles import OtherNames, leads_to
from wpp_user.text import shown


class Contents(msgspec.Struct, omit_defaults=True):
    size: int
    mode: int
    uid: int
    gid: int
    pieces: list[pipes.Piece] = []


class PipeEnd(Record, tag="pipe"):
    pipe: int  # The ID of the pipe's first description, which has the contents.
    flags: int  # For open().
    path: bytes = b""  # Of a FIFO.
    deleted: bool = False
    hung_up: bool = False
    contents: Contents | None = None
    missed: bool = False  # It was leaked to the job, which has given it another number and so may use it.

    def describe(self) -> str:
        end = ("read end", "write end", "both ends")[self.flags & os.O_ACCMODE]
        return f"{end} of {f'the FIFO {shown(self.path)}' if self.path else f'pipe {self.pipe}'}"


def is_nameless(found: Found) -> bool:
    return found.link.startswith(b"pipe:")


def _by_pipe(ends: Iterable[Found]) -> Iterable[list[Found]]:
    groups: dict[tuple[int, int], list[Found]] = {}
    for found in ends:
        groups.setdefault(identity(found.stat), []).append(found)
    return groups.values()


def _is_trigger(job: Job, found: Found) -> bool:
    """A job may ask for its own save, so the supervisor's FIFO does not count as the outside."""
    return not is_nameless(found) and os.path.dirname(found.link) == os.path.realpath(job.store)


def _leaked_numbers(job: Job, found: Found) -> set[int]:
    extras, pipe = job.streams.extras, identity(found.stat)
    return set() if pipe in extras.meant_pipes else extras.leaked_pipes.get(pipe, set())


def _leads_outside(job: Job, ends: list[Found], has_other_end: Callable[[Found, int], bool]) -> Iterable[str]:
    first, access = ends[0], {found.flags & os.O_ACCMODE for found in ends}
    if access in ({os.O_RDONLY}, {os.O_WRONLY}):
        excused = _leaked_numbers(job, first) or _is_trigger(job, first)
        outside = not excused and has_other_end(first, min(access))
    else:
        outside = identity(first.stat) in job.streams.extras.meant_pipes
    if outside:
        what = "a pipe" if is_nameless(first) else f"the FIFO {shown(first.link)},"
        yield first.complaint(f"{what} shared with a process outside the job")


def _has_other_end(fd: int, access: int) -> bool:
    return pipes.has_writer(fd) if access == os.O_RDONLY else pipes.has_reader(fd)


def _has_other_end_by_path(found: Found, access: int) -> bool:
    # Opening a FIFO would show: to inotify, and to a process that waits for this end.
    if not is_nameless(found):
        return False
    with opened(found.proc_path, access) as fd:
        return _has_other_end(fd, access)


class PipeSaver(Saver[PipeEnd]):
    def __init__(self, saving: Saving) -> None:
        super().__init__(saving)
        self._records: dict[Found, PipeEnd] = {}

    @staticmethod
    def claims(found: Found) -> bool:
        return stat.S_ISFIFO(found.stat.st_mode) and not found.flags & os.O_PATH

    @staticmethod
    def blockers(job: Job, found: list[Found]) -> Iterable[str]:
        for one in found:
            if one.stat.st_nlink and _is_deleted(one) and not _other_name(job, one):
                yield one.complaint(f"the FIFO {shown(one.link)}, whose other name cannot be found")

    @staticmethod
    def suspicions(job: Job, found: list[Found]) -> Iterable[str]:
        for ends in _by_pipe(found):
            yield from _leads_outside(job, ends, _has_other_end_by_path)

    def capture(self, found: Found) -> PipeEnd:
        record = self._records[found] = PipeEnd(found.id, found.open_flags)
        if leaked := _leaked_numbers(self.saving.job, found):
            record.missed = any(number not in leaked for _, number in found.holders)
        elif not is_nameless(found):
            record.deleted = _is_deleted(found)
            record.path = found.link.removesuffix(DELETED) if record.deleted else found.link
            if record.deleted and found.stat.st_nlink and (name := _other_name(self.saving.job, found)):
                record.path, record.deleted = name, False
            record.hung_up = pipes.has_hung_up(found.fd)
        return record

    def finish(self) -> None:
        """Only now are all ends known: one may have been in flight."""
        complaints: list[str] = []
        for ends in _by_pipe(self._records):
            complaints += _leads_outside(self.saving.job, ends, lambda end, way: _has_other_end(end.fd, way))
            for found in ends:
                self._records[found].pipe = ends[0].id
            self._records[ends[0]].contents = self._contents(ends)
        if complaints:
            raise Unsupported("; ".join(complaints))

    def _contents(self, ends: list[Found]) -> Contents:
        first, about = ends[0], ends[0].stat
        size = fcntl.fcntl(first.fd, fcntl.F_GETPIPE_SZ)
        contents = Contents(size, stat.S_IMODE(about.st_mode), about.st_uid, about.st_gid)
        if unread(first.fd) and not _is_trigger(self.saving.job, first):
            if readers := [found for found in ends if found.flags & os.O_ACCMODE != os.O_WRONLY]:
                contents.pieces = pipes.peek(readers[0].fd)
            elif not pipes.has_reader(first.fd):
                with opened(first.proc_path, os.O_RDONLY) as reader:
                    contents.pieces = pipes.peek(reader)
        return contents


def _is_deleted(found: Found) -> bool:
    return found.link.endswith(DELETED) and not leads_to(found.link, found.stat)


def _other_name(job: Job, found: Found) -> bytes | None:
    return job.part(OtherNames).find(found.link, found.stat, far=True)


class PipeRestorer(Restorer[PipeEnd]):
    def __init__(self, restoring: Restoring, records: dict[int, PipeEnd]) -> None:
        super().__init__(restoring, records)
        self._ends: dict[int, list[int]] = {}
        for id, record in records.items():
            self._ends.setdefault(record.pipe, []).append(id)
        self._made: dict[int, int] = {}

    def obstacles(self) -> Iterable[str]:
        for path in {record.path for record in self.records.values() if record.path and not record.deleted}:
            if self.restoring.is_planned(path):
                continue
            if not os.path.isdir(os.path.dirname(path)):
                yield f"the directory of the FIFO {shown(path)} is gone; make it again"
            elif os.path.lexists(path) and not stat.S_ISFIFO(os.lstat(path).st_mode):
                yield f"{shown(path)} was a FIFO and is now something else; move it away"

    def recreate(self, id: int) -> int:
        if id not in self._made:
            first = self.records[self.records[id].pipe]
            try:
                self._make(first)
            except OSError as error:
                what = f"the FIFO {shown(first.path)}" if first.path else "a pipe"
                hint = "; see the fs.pipe-* settings of sysctl" if error.errno == errno.EPERM else ""
                raise RestoreFailed(f"cannot make {what} again: {error.strerror}{hint}") from None
        return self._made.pop(id)

    def finish(self, id: int, holders: list[Holder]) -> None:
        if self.records[id].missed and holders:
            process, number = holders[0]
            self.restoring.job.warn(f"descriptor {number} of {process} was a pipe to the outside, now closed")

    def _make(self, first: PipeEnd) -> None:
        """Opens every description while a reader and a writer are there, so that no open fails or waits."""
        assert first.contents
        with ExitStack() as scope:
            unused: dict[int, int] = {}
            if first.path:
                reader = scope.enter_context(opened(self._fifo(first, scope), os.O_RDONLY))
            else:
                reader, writer = unused[os.O_RDONLY], unused[os.O_WRONLY] = os.pipe()
                scope.callback(os.close, reader)
                scope.callback(os.close, writer)
                _own(reader, first.contents)
            again = partial(os.open, through(reader))
            ids = self._ends[first.pipe]
            # A FIFO's reader sees a hang-up only if it was there with a writer.
            for id in (id for id in ids if self.records[id].hung_up):
                self._made[id] = again(self.records[id].flags | os.O_NONBLOCK)
            self._fill(reader, first)
            for id in (id for id in ids if id not in self._made):
                flags = self.records[id].flags
                self._made[id] = (
                    os.dup(unused.pop(flags)) if flags in unused else again(flags | os.O_NONBLOCK)
                )

    def _fill(self, reader: int, first: PipeEnd) -> None:
        assert first.contents
        size, pieces = first.contents.size, first.contents.pieces
        if unread(reader):
            # Another process has kept the FIFO open, and with it the contents.
            held = b"".join(data for data, _ in pipes.peek(reader))
            if not held.startswith(b"".join(data for data, _ in pieces)):
                raise OSError(errno.EBUSY, "another process has it open, with other contents")
        elif pieces or first.hung_up or size != fcntl.fcntl(reader, fcntl.F_GETPIPE_SZ):
            with opened(through(reader), os.O_WRONLY) as writer:
                pipes.fill(writer, size, pieces)

    def _fifo(self, first: PipeEnd, scope: ExitStack) -> bytes:
        assert first.contents
        path = first.path
        if not first.deleted and os.path.lexists(path):
            return path
        if first.deleted and (os.path.lexists(path) or not os.access(os.path.dirname(path), os.W_OK)):
            import tempfile

            directory = os.fsencode(scope.enter_context(tempfile.TemporaryDirectory()))
            path = os.path.join(directory, os.path.basename(path))
        os.mkfifo(path, 0o600)
        (scope if first.deleted else self.restoring.on_failure).callback(os.unlink, path)
        _own(path, first.contents)
        return path


def _own(pipe: int | bytes, contents: Contents) -> None:
    with suppress(PermissionError):
        os.chown(pipe, contents.uid, contents.gid)
    os.chmod(pipe, contents.mode)


KIND = Kind(PipeEnd, PipeSaver, PipeRestorer)
