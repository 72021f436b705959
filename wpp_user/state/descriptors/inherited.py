"""The job's copies of wpp-run's standard streams. They become those of wpp-restore."""

from __future__ import annotations

import fcntl
import os
from contextlib import suppress

from wpp_user.linux.fds import identity, through
from wpp_user.state import output_files, piped_input
from wpp_user.state.context import Restoring, Saving
from wpp_user.state.descriptors.kind import Found, Kind, Record, Restorer, Saver
from wpp_user.state.streams import NAMES
from wpp_user.text import shown


class Stream(Record, tag="stream"):
    stream: int
    blocking: bool = True
    input: piped_input.PipedInput | None = None
    output: output_files.OutputFile | None = None

    def describe(self) -> str:
        return NAMES[self.stream] + (f", to {shown(self.output.path)}" if self.output else "")


class StreamSaver(Saver[Stream]):
    def __init__(self, saving: Saving) -> None:
        super().__init__(saving)
        self._has_input = False  # The job may have opened the pipe more than once.

    @staticmethod
    def claims(found: Found) -> bool:
        return found.stream is not None

    def capture(self, found: Found) -> Stream:
        assert found.stream is not None
        record, job = Stream(found.stream, not found.flags & os.O_NONBLOCK), self.saving.job
        if found.stream:
            record.output = output_files.capture(found)
        elif job.streams.has_peer(0) and found.flags & os.O_ACCMODE != os.O_WRONLY and not self._has_input:
            record.input, self._has_input = piped_input.capture(job, found.fd), True
        return record


class StreamRestorer(Restorer[Stream]):
    sets_own_flags = True

    def __init__(self, restoring: Restoring, records: dict[int, Stream]) -> None:
        super().__init__(restoring, records)
        self._reopened: dict[tuple[int, ...], int] = {}
        self._is_prepared = False

    def _prepare(self) -> None:
        records = self.records.values()
        output_files.restore(self.restoring, {each.stream: each.output for each in records if each.output})
        for record in records:
            if record.input:
                piped_input.restore(self.restoring, record.input)

    def recreate(self, id: int) -> int:
        if not self._is_prepared:
            self._is_prepared = True
            self._prepare()
        record, streams = self.records[id], self.restoring.job.streams
        fd = streams.copies[record.stream]
        if os.get_blocking(fd) != record.blocking:
            if streams.is_channel(record.stream):
                # A description of the job's own spares the other streams, and the shell, the change.
                with suppress(OSError):
                    fd = self._reopen(fd, record.blocking)
            os.set_blocking(fd, record.blocking)
        return os.dup(fd)

    def _reopen(self, fd: int, blocking: bool) -> int:
        access = fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE
        key = (*identity(os.fstat(fd)), access, blocking)
        if key not in self._reopened:
            again = os.open(through(fd), access | os.O_NONBLOCK | os.O_NOCTTY)
            self._reopened[key] = self.restoring.closing(again)
        return self._reopened[key]


KIND = Kind(Stream, StreamSaver, StreamRestorer)
