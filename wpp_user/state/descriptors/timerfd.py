"""Timer descriptors. A deadline is kept by the job's own clock, which goes on where it stopped."""

from __future__ import annotations

import fcntl
import os
import struct
import time
from collections.abc import Iterable
from contextlib import suppress

from wpp_user.linux import procfs
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Job, Saving
from wpp_user.state.descriptors.kind import Found, Kind, Record, Restorer, Saver

_SECOND = 10**9
_ABSOLUTE = 1
_SET_TICKS = 0x40085400
_TIMES = struct.Struct("4q")
_ALARM_CLOCKS = {8: time.CLOCK_REALTIME, 9: time.CLOCK_BOOTTIME}
_SHIFTED_CLOCKS = {time.CLOCK_MONOTONIC: b"monotonic", time.CLOCK_BOOTTIME: b"boottime"}
# A tick that came between arming a timer and setting its count would be lost.
_MARGIN = 5_000_000


class Timerfd(Record, tag="timerfd"):
    """Times are in nanoseconds."""

    clock: int
    flags: int = 0  # Of the last timerfd_settime.
    ticks: int = 0
    interval: int = 0
    left: int = 0  # 0 if it is not armed.
    deadline: int = 0

    @property
    def running_clock(self) -> int:
        """A relative timer does not follow the wall clock."""
        clock = _ALARM_CLOCKS.get(self.clock, self.clock)
        return time.CLOCK_MONOTONIC if clock == time.CLOCK_REALTIME and not self.flags & _ABSOLUTE else clock


def _offset(pid: int | str, clock: int) -> int:
    with suppress(FileNotFoundError):
        for name, seconds, nanoseconds in map(bytes.split, procfs.read(pid, "timens_offsets").splitlines()):
            if name == _SHIFTED_CLOCKS.get(clock):
                return int(seconds) * _SECOND + int(nanoseconds)
    return 0


def _lead(job: Job, clock: int) -> int:
    """How far the job's clock is ahead of this process's."""
    return _offset(job.init, clock) - _offset("self", clock)


def _nanoseconds(pair: bytes) -> int:
    seconds, nanoseconds = pair.strip(b"()").split(b",")
    return int(seconds) * _SECOND + int(nanoseconds)


class TimerfdSaver(Saver[Timerfd]):
    def __init__(self, saving: Saving) -> None:
        super().__init__(saving)
        self._idle: list[tuple[Found, Timerfd]] = []

    @staticmethod
    def claims(found: Found) -> bool:
        return found.link == b"anon_inode:[timerfd]"

    def capture(self, found: Found) -> Timerfd:
        # A periodic timer rests after a tick until someone asks; this counts the ticks since.
        times = bytearray(_TIMES.size)
        syscall("timerfd_gettime", found.fd, times)
        was_armed = any(_TIMES.unpack(times)[2:])
        info = found.read_info()
        record = Timerfd(
            info.number("clockid"),
            info.number("settime flags", 8),
            info.number("ticks"),
            _nanoseconds(info.get("it_interval")),
            _nanoseconds(info.get("it_value")),
        )
        if not record.left and was_armed and not record.ticks:
            record.left = 1
        elif not record.left and (was_armed or record.ticks):
            record.left = record.interval
        if record.left:
            clock = record.running_clock
            record.deadline = time.clock_gettime_ns(clock) + record.left + _lead(self.saving.job, clock)
        elif not record.ticks:
            self._idle.append((found, record))
        return record

    def finish(self) -> None:
        """A timer that is due looks idle until its interrupt has been handled."""
        for found, record in self._idle:
            if found.read_info().number("ticks"):
                record.left = 1


class TimerfdRestorer(Restorer[Timerfd]):
    def obstacles(self) -> Iterable[str]:
        for clock in {record.clock for record in self.records.values()} & _ALARM_CLOCKS.keys():
            try:
                os.close(syscall("timerfd_create", clock, os.O_CLOEXEC))
            except PermissionError:
                yield "a timer of the job wakes the machine, which needs CAP_WAKE_ALARM; restore as root"

    def recreate(self, id: int) -> int:
        record = self.records[id]
        fd = syscall("timerfd_create", record.clock, os.O_CLOEXEC)
        value, ticks = self._next(record) if record.left else (0, record.ticks)
        times = _TIMES.pack(*divmod(record.interval, _SECOND), *divmod(value, _SECOND))
        syscall("timerfd_settime", fd, record.flags, times, 0)
        if ticks:
            fcntl.ioctl(fd, _SET_TICKS, struct.pack("Q", ticks))
        return fd

    def _next(self, record: Timerfd) -> tuple[int, int]:
        """The time to arm it with, and the ticks before that."""
        job, clock, ticks = self.restoring.job, record.running_clock, record.ticks
        lead = _lead(job, clock)
        now = time.clock_gettime_ns(clock)
        wait = record.deadline - lead - now if record.deadline else 0
        if not job.isolated and clock != time.CLOCK_REALTIME:
            # After a reboot the clock has started anew.
            wait = min(wait, record.left)
        if record.interval and wait < _MARGIN * bool(ticks):
            missed = (_MARGIN - wait) // record.interval + 1
            wait, ticks = wait + missed * record.interval, ticks + missed
        return max(1, wait + now * (record.flags & _ABSOLUTE)), ticks


KIND = Kind(Timerfd, TimerfdSaver, TimerfdRestorer)
