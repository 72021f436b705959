"""The job's copies of wpp-run's standard streams. They become those of wpp-restore."""

from __future__ import annotations

import errno
import os
import stat
from contextlib import suppress
from functools import partial

from wpp_user.state.descriptors.kind import Found, Kind, Record, Restorer, Saver
from wpp_user.state.streams import NAMES


class Stream(Record, tag="stream"):
    stream: int
    blocking: bool = True

    def describe(self) -> str:
        return NAMES[self.stream]


def _flush(fd: int) -> None:
    try:
        os.fdatasync(fd)
    except OSError as error:
        if error.errno != errno.EINVAL:  # A file under /proc or /sys.
            raise


class StreamSaver(Saver[Stream]):
    @staticmethod
    def claims(found: Found) -> bool:
        return found.stream is not None

    def capture(self, found: Found) -> Stream:
        assert found.stream is not None
        if stat.S_ISREG(found.stat.st_mode):
            self.saving.flushes.append(partial(_flush, self.saving.job.streams.copies[found.stream]))
        return Stream(found.stream, not found.flags & os.O_NONBLOCK)


class StreamRestorer(Restorer[Stream]):
    sets_own_flags = True

    def recreate(self, id: int) -> int:
        record, streams = self.records[id], self.restoring.job.streams
        copy = streams.copies[record.stream]
        if os.get_blocking(copy) == record.blocking:
            return os.dup(copy)
        if streams.is_channel(record.stream):
            # A description of its own spares the other streams, and the shell, the change.
            with suppress(OSError):
                access = os.O_RDWR if os.isatty(copy) else os.O_WRONLY if record.stream else os.O_RDONLY
                fd = os.open(f"/proc/self/fd/{copy}", access | os.O_NONBLOCK | os.O_NOCTTY)
                os.set_blocking(fd, record.blocking)
                return fd
        os.set_blocking(copy, record.blocking)
        return os.dup(copy)


KIND = Kind(Stream, StreamSaver, StreamRestorer)
