"""Descriptors of processes and threads, live or dead."""

from __future__ import annotations

import fcntl
import os
import struct
from collections.abc import Iterable
from contextlib import suppress

from wpp_user.linux import syscalls
from wpp_user.state.context import Job, Restoring
from wpp_user.state.descriptors.kind import Found, Kind, Record, Restorer, Saver
from wpp_user.state.descriptors.owners import inner_id, outer_id
from wpp_user.state.files.departed import short_lived

_OF_THREAD = os.O_EXCL
_GET_INFO, _INFO_EXIT = 0xC040FF0B, 8
_INFO = struct.Struct("Q52xi")


class Pidfd(Record, tag="pidfd"):
    pid: int = 0  # As the job sees it; 0 if it has been reaped.
    of_thread: bool = False
    inode: int = 0  # Tells which of those that have been reaped are the same.
    status: int = 0  # How that one ended.

    def describe(self) -> str:
        return f"pidfd of {f'PID {self.pid}' if self.pid else 'a process that has ended'}"


class PidfdSaver(Saver[Pidfd]):
    @staticmethod
    def claims(found: Found) -> bool:
        return found.link == b"anon_inode:[pidfd]" or found.link.startswith(b"pidfd:")

    @staticmethod
    def blockers(job: Job, found: list[Found]) -> Iterable[str]:
        for one in found:
            pid = one.info.number("Pid")
            if pid >= 0 and not inner_id(job, pid) and one.read_info().number("Pid") >= 0:
                yield one.complaint("a pidfd of a process outside the job")

    def capture(self, found: Found) -> Pidfd:
        pid, of_thread = found.info.number("Pid"), bool(found.flags & _OF_THREAD)
        if pid > 0 and (inner := inner_id(self.saving.job, pid)):
            return Pidfd(inner, of_thread)
        status = 0
        with suppress(OSError):  # Before Linux 6.15.
            _, status = _INFO.unpack(fcntl.ioctl(found.fd, _GET_INFO, _INFO.pack(_INFO_EXIT, 0)))
        return Pidfd(0, of_thread, found.stat.st_ino, status)


class PidfdRestorer(Restorer[Pidfd]):
    def __init__(self, restoring: Restoring, records: dict[int, Pidfd]) -> None:
        super().__init__(restoring, records)
        self._made: dict[int, int] = {}

    def recreate(self, id: int) -> int:
        record = self.records[id]
        if record.pid:
            return _open(outer_id(self.restoring, record.pid), record)
        if id not in self._made:
            self._make_dead(record)
        return self._made.pop(id)

    def _make_dead(self, record: Pidfd) -> None:
        """In the job's namespace, or a signal sent through it would fail for the wrong reason."""
        with short_lived(self.restoring, record.status) as (_, outer):
            for id, other in self.records.items():
                if not other.pid and other.inode == record.inode:
                    self._made[id] = _open(outer, other)


def _open(pid: int, record: Pidfd) -> int:
    return syscalls.pidfd_open(pid, _OF_THREAD * record.of_thread)


KIND = Kind(Pidfd, PidfdSaver, PidfdRestorer)
