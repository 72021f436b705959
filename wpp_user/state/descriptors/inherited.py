"""The job's copies of wpp-run's standard streams. They become those of wpp-restore."""

from __future__ import annotations

import fcntl
import os
from contextlib import suppress

from wpp_user.linux.fds import identity, through
from wpp_user.state.context import Restoring
from wpp_user.state.descriptors.kind import Found, Kind, Record, Restorer, Saver
from wpp_user.state.streams import NAMES


class Stream(Record, tag="stream"):
    stream: int
    blocking: bool = True

    def describe(self) -> str:
        return NAMES[self.stream]


class StreamSaver(Saver[Stream]):
    @staticmethod
    def claims(found: Found) -> bool:
        return found.stream is not None

    def capture(self, found: Found) -> Stream:
        assert found.stream is not None
        return Stream(found.stream, not found.flags & os.O_NONBLOCK)


class StreamRestorer(Restorer[Stream]):
    sets_own_flags = True

    def __init__(self, restoring: Restoring, records: dict[int, Stream]) -> None:
        super().__init__(restoring, records)
        self._reopened: dict[tuple[int, ...], int] = {}

    def recreate(self, id: int) -> int:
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
