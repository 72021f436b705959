"""Interval timers and POSIX timers. Each goes on with the time that it had left."""

from __future__ import annotations

import errno
import struct
from collections.abc import Callable

import msgspec

from wpp_user.linux import procfs
from wpp_user.linux.remote import RemoteError
from wpp_user.state.context import Blank, Frozen

_NOTIFY = {b"signal": 0, b"none": 1, b"thread": 2}
_TO_THREAD = 4
_RESTORE_IDS = 77
_THREAD_CLOCK = 4
_BURNT_AT_ONCE = 10_000

# The interval and then the time left, each as seconds and a fraction.
Setting = tuple[int, int, int, int]


class PosixTimer(msgspec.Struct):
    id: int
    clock: int
    notify: int
    signal: int
    value: int
    thread: int  # The inner ID of the thread that gets the signal, or 0.
    setting: Setting


class Timers(msgspec.Struct, omit_defaults=True):
    interval: dict[int, Setting] = {}
    posix: list[PosixTimer] = []


def _listed(process: Frozen) -> list[PosixTimer]:
    inner = {thread.tid: thread.status.numbers("NSpid")[-1] for thread in process.threads}
    found = []
    for block in (b"\n" + procfs.read(process.task, "timers")).split(b"\nID:")[1:]:
        fields = procfs.Fields(b"ID:" + block + b"\n")
        number, value = fields.get("signal").split(b"/")
        how, target = fields.get("notify").split(b"/")
        to_thread = target.startswith(b"tid")
        thread = inner.get(int(target[4:]), 0) if to_thread else 0
        # A timer whose thread has ended goes on, and signals nobody.
        notify = _NOTIFY[b"none"] if to_thread and not thread else _NOTIFY[how] | _TO_THREAD * to_thread
        id, clock = fields.number("ID"), fields.number("ClockID")
        found.append(PosixTimer(id, clock, notify, int(number), int(value, 16), thread, (0, 0, 0, 0)))
    return found


def ask(process: Frozen) -> Callable[[], Timers]:
    remote = process.remote
    posix = _listed(process)
    interval = [remote.buffer(32) for _ in range(3)]
    settings = [remote.buffer(32) for _ in posix]
    for which, buffer in enumerate(interval):
        remote.queue("getitimer", which, buffer)
    for timer, buffer in zip(posix, settings, strict=True):
        remote.queue("timer_gettime", timer.id, buffer)

    def answer() -> Timers:
        for timer, buffer in zip(posix, settings, strict=True):
            timer.setting = struct.unpack("4q", buffer.data)
        armed = {
            which: struct.unpack("4q", each.data) for which, each in enumerate(interval) if any(each.data)
        }
        return Timers(armed, sorted(posix, key=lambda timer: timer.id))

    return answer


def _creator(process: Blank, timer: PosixTimer, outer_ids: dict[int, int]) -> int:
    """The clock of "this thread" is that of whoever makes the timer."""
    own_thread_clock = timer.clock < 0 and timer.clock & _THREAD_CLOCK and not ~(timer.clock >> 3)
    return outer_ids[timer.thread] if own_thread_clock and timer.thread else process.pid


def create(process: Blank, timers: Timers, outer_ids: dict[int, int]) -> None:
    if not timers.posix:
        return
    remote = process.remote
    choose_ids = remote.queue("prctl", _RESTORE_IDS, 1, may_fail=True)
    remote.run()
    next_id = 0
    for timer in timers.posix:
        # Before Linux 6.15, IDs only come in order.
        for unused in range(next_id, timer.id) if choose_ids.result else ():
            remote.queue("timer_create", 1, 0, remote.buffer(4))
            remote.queue("timer_delete", unused)
            if not unused % _BURNT_AT_ONCE:
                remote.run()
        remote.run()
        event = struct.pack("Qiii44x", timer.value, timer.signal, timer.notify, timer.thread)
        given = remote.buffer(struct.pack("i", timer.id))
        creator = _creator(process, timer, outer_ids)
        remote.queue("timer_create", timer.clock, event, given, tid=creator, what="make a POSIX timer")
        remote.run()
        if given.unpack("i")[0] != timer.id:
            raise RemoteError(errno.EEXIST, f"give a POSIX timer its ID {timer.id}")
        next_id = timer.id + 1
    remote.queue("prctl", _RESTORE_IDS, 0, may_fail=True)


def queue_start(process: Blank, timers: Timers) -> None:
    for which, setting in timers.interval.items():
        # A timer whose signal waits shows no time left, and starts again when that is delivered.
        left = setting[2:] if any(setting[2:]) else setting[:2]
        process.remote.queue("setitimer", which, struct.pack("4q", *setting[:2], *left), 0)
    for timer in timers.posix:
        process.remote.queue("timer_settime", timer.id, 0, struct.pack("4q", *timer.setting), 0)
