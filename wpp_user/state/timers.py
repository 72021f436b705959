"""Interval timers and POSIX timers. Each goes on with the time that it had left."""

from __future__ import annotations

import errno
import struct
import time
from collections.abc import Callable

import msgspec

from wpp_user.linux import procfs
from wpp_user.linux.remote import RemoteError
from wpp_user.state.context import Blank, Frozen

_NOTIFY = {b"signal": 0, b"none": 1, b"thread": 2}
_TO_THREAD = 4
_RESTORE_IDS = 77
_THREAD_CLOCK, _OWNER_SHIFT = 4, 3
_NOBODY = 1  # No thread of the job has this ID.
_SETTING = struct.Struct("4q")
_NEVER = (0, 0, 1 << 30, 0)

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


def _inner_ids(process: Frozen) -> dict[int, int]:
    return {thread.tid: thread.status.numbers("NSpid")[-1] for thread in process.threads}


def _listed(process: Frozen) -> list[PosixTimer]:
    inner = _inner_ids(process)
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
    interval = [remote.buffer(_SETTING.size) for _ in range(3)]
    settings = []
    for which, buffer in enumerate(interval):
        remote.queue("getitimer", which, buffer)
    for timer in posix:
        remote.make_room()
        settings.append(remote.buffer(_SETTING.size))
        remote.queue("timer_gettime", timer.id, settings[-1])

    def answer() -> Timers:
        for timer, buffer in zip(posix, settings, strict=True):
            timer.setting = _SETTING.unpack(buffer.data)
        armed = {which: _SETTING.unpack(each.data) for which, each in enumerate(interval) if any(each.data)}
        return Timers(armed, sorted(posix, key=lambda timer: timer.id))

    return answer


def _owner(clock: int) -> int | None:
    """The ID of the task whose CPU time a clock shows. 0 stands for whoever made the timer."""
    return ~(clock >> _OWNER_SHIFT) if clock < 0 else None


def _is_of_its_maker(timer: PosixTimer) -> bool:
    return _owner(timer.clock) == 0 and bool(timer.clock & _THREAD_CLOCK)


def _with_owner(clock: int, owner: int) -> int:
    return ~owner << _OWNER_SHIFT | clock & (1 << _OWNER_SHIFT) - 1


def name_threads(process: Frozen, timers: Timers) -> None:
    """Nothing says who made a timer on "this thread's" clock. But it runs only while that thread does."""
    remote = process.remote
    signals = process.status.number("ShdPnd", 16)
    for thread in process.threads:
        signals |= thread.status.number("SigPnd", 16)
    for timer in filter(_is_of_its_maker, timers.posix):
        if any(timer.setting[2:]):
            owner = _runs_with(process, timer)
        elif timer.signal and signals >> timer.signal - 1 & 1:
            continue  # Setting it would withdraw its signal.
        else:
            armed = remote.queue("timer_settime", timer.id, 0, _SETTING.pack(*_NEVER), 0, may_fail=True)
            remote.run()
            if armed.result:
                owner = _NOBODY
            else:
                try:
                    owner = _runs_with(process, timer)
                finally:
                    remote.call("timer_settime", timer.id, 0, _SETTING.pack(*timer.setting), 0)
        timer.clock = _with_owner(timer.clock, owner)


def _runs_with(process: Frozen, timer: PosixTimer) -> int:
    """The inner ID of that thread, or 0 if the timer stands still."""
    remote = process.remote
    for tid, inner in sorted(_inner_ids(process).items(), key=lambda ids: ids[1] != timer.thread):
        readings = [remote.buffer(_SETTING.size) for _ in range(2)]
        for reading in readings:
            remote.queue("timer_gettime", timer.id, reading, tid=tid)
        remote.run()
        if readings[0].data != readings[1].data:
            return inner
    return 0


def _clock(timer: PosixTimer, outer_ids: dict[int, int]) -> int:
    if _is_of_its_maker(timer):
        return _with_owner(timer.clock, timer.thread)
    # The timer of a task that has ended is not running, so any clock will do.
    owner = _owner(timer.clock)
    return time.CLOCK_PROCESS_CPUTIME_ID if owner and owner not in outer_ids else timer.clock


def create(process: Blank, timers: Timers, outer_ids: dict[int, int]) -> None:
    if not timers.posix:
        return
    remote = process.remote
    choose_ids = remote.queue("prctl", _RESTORE_IDS, 1, may_fail=True)
    remote.run()
    next_id = 0
    given = {}
    for timer in timers.posix:
        # Before Linux 6.15, IDs only come in order.
        for unused in range(next_id, timer.id) if choose_ids.result else ():
            remote.make_room()
            remote.queue("timer_create", time.CLOCK_MONOTONIC, 0, remote.buffer(4))
            remote.queue("timer_delete", unused)
        remote.make_room()
        event = struct.pack("Qiii44x", timer.value, timer.signal, timer.notify, timer.thread)
        given[timer.id] = remote.buffer(struct.pack("i", timer.id))
        remote.queue(
            "timer_create", _clock(timer, outer_ids), event, given[timer.id], what="make a POSIX timer"
        )
        next_id = timer.id + 1
    remote.queue("prctl", _RESTORE_IDS, 0, may_fail=True)
    remote.run()
    for id, buffer in given.items():
        if buffer.unpack("i")[0] != id:
            raise RemoteError(errno.EEXIST, f"give a POSIX timer its ID {id}")


def queue_start(process: Blank, timers: Timers) -> None:
    for which, setting in timers.interval.items():
        # A timer whose signal waits shows no time left, and starts again when that is delivered.
        left = setting[2:] if any(setting[2:]) else setting[:2]
        process.remote.queue("setitimer", which, _SETTING.pack(*setting[:2], *left), 0)
    for timer in timers.posix:
        process.remote.queue("timer_settime", timer.id, 0, _SETTING.pack(*timer.setting), 0)
