"""Interval timers and POSIX timers. Each goes on with the time that it had left.

A signal that a POSIX timer has queued belongs to it: the timer queues no second one, and from Linux 6.13
withdraws it when it is set or deleted. A copy would do neither, so a restore has the timer expire again.
"""

from __future__ import annotations

import errno
import struct
import time
from collections.abc import Callable

import msgspec

from wpp_user.linux import procfs, ptrace
from wpp_user.linux.remote import RemoteError
from wpp_user.state import signals
from wpp_user.state.context import Blank, Frozen
from wpp_user.state.prctl import TIMER_IDS
from wpp_user.text import duration

_NOTIFY = {b"signal": 0, b"none": 1, b"thread": 2}
_TO_THREAD = 4
_THREAD_CLOCK, _OWNER_SHIFT = 4, 3
_NOBODY = 1  # No thread of the job has this ID.
_SETTING = struct.Struct("4q")
_NEVER = (0, 0, 1 << 30, 0)
# si_signo, si_code, si_timerid and si_value.
_TIMER_INFO = struct.Struct("i4xi4xi4xQ")
_SI_TIMER = -2
_ABSOLUTE = 1
_BILLION = 10**9
# A program may queue any siginfo itself, so an ID far beyond those in use is not taken for a deleted timer's.
_MOST_DELETED = 4096
_PATIENCE = 5.0
_TIME_OF_DAY_CLOCKS = (0, 8, 11)  # CLOCK_REALTIME, CLOCK_REALTIME_ALARM and CLOCK_TAI.
_NOTICEABLE_DELAY = 60  # In seconds.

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
    deleted: bool = False  # Only its signal is left.
    read_at_ns: int = 0  # The time of day at which `setting` held.


class Queued(msgspec.Struct, omit_defaults=True):
    info: bytes
    thread: int  # The inner ID of the thread that it waits for, or 0 for the process.
    timer: int | None = None  # The ID of the timer that it belongs to.


class Timers(msgspec.Struct, omit_defaults=True):
    interval: dict[int, Setting] = {}
    posix: list[PosixTimer] = []
    queued: list[Queued] = []  # The timers' signals, in order among others of the same numbers.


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
            timer.setting, timer.read_at_ns = _SETTING.unpack(buffer.data), time.time_ns()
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
    with_signal = {entry.timer for entry in timers.queued}
    for timer in filter(_is_of_its_maker, timers.posix):
        if any(timer.setting[2:]):
            owner = _runs_with(process, timer)
        elif timer.id in with_signal:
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
    choose_ids = remote.queue("prctl", TIMER_IDS, 1, may_fail=True)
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
        timer.clock = _clock(timer, outer_ids)
        remote.queue("timer_create", timer.clock, event, given[timer.id], what="make a POSIX timer")
        next_id = timer.id + 1
    remote.queue("prctl", TIMER_IDS, 0, may_fail=True)
    remote.run()
    for id, buffer in given.items():
        if buffer.unpack("i")[0] != id:
            raise RemoteError(errno.EEXIST, f"give a POSIX timer its ID {id}")


def delays(timers: Timers) -> list[str]:
    """The kernel does not show whether a timer was set for a time of day, which the outage makes it miss."""
    for timer in timers.posix:
        # One with less than a second left is ticking, or was about to expire anyway.
        if timer.clock in _TIME_OF_DAY_CLOCKS and timer.read_at_ns and (left := timer.setting[2]):
            away = (time.time_ns() - timer.read_at_ns) / _BILLION
            if away > min(left + 1, _NOTICEABLE_DELAY):
                return [
                    f"a timer goes on with the {duration(left)} that it had left. "
                    f"If it was set for a time of day, it will be {duration(away)} late"
                ]
    return []


def queue_start(process: Blank, timers: Timers) -> None:
    for which, setting in timers.interval.items():
        # A timer whose signal waits shows no time left, and starts again when that is delivered.
        left = setting[2:] if any(setting[2:]) else setting[:2]
        process.remote.queue("setitimer", which, _SETTING.pack(*setting[:2], *left), 0)
    with_signal = {entry.timer for entry in timers.queued}
    for timer in timers.posix:
        if timer.id not in with_signal:
            process.remote.queue("timer_settime", timer.id, 0, _SETTING.pack(*timer.setting), 0)
    if timers.queued:
        _queue_signals(process, timers)


def _deleted(id: int, signal: int, value: int, thread: int) -> PosixTimer:
    notify = _NOTIFY[b"signal"] | _TO_THREAD * bool(thread)
    return PosixTimer(id, time.CLOCK_MONOTONIC, notify, signal, value, thread, (0, 0, 0, 0), deleted=True)


def take_signals(saved: Timers, infos: list[bytes], thread: int) -> list[bytes]:
    """Moves to `saved` the signals of each number that a timer has queued, and returns the others.

    `infos` wait for the thread with this inner ID, or with 0 for the process.
    """
    by_id = {timer.id: timer for timer in saved.posix}
    highest = max(by_id, default=0) + _MOST_DELETED
    taken = {entry.timer for entry in saved.queued}
    entries, numbers = [], set()
    for info in infos:
        number, code, id, value = _TIMER_INFO.unpack_from(info)
        entries.append(Queued(info, thread))
        if code != _SI_TIMER or id in taken or not 0 <= id <= highest:
            continue
        if id not in by_id:
            by_id[id] = _deleted(id, number, value, thread)
            saved.posix = sorted([*saved.posix, by_id[id]], key=lambda timer: timer.id)
        if (by_id[id].signal, by_id[id].thread) == (number, thread):
            entries[-1].timer = id
            taken.add(id)
            numbers.add(number)
    saved.queued += [entry for entry in entries if _TIMER_INFO.unpack_from(entry.info)[0] in numbers]
    return [info for info in infos if _TIMER_INFO.unpack_from(info)[0] not in numbers]


def _queue_signals(process: Blank, saved: Timers) -> None:
    by_id = {timer.id: timer for timer in saved.posix}
    tids = {procfs.status(tid).numbers("NSpid")[-1]: tid for tid in process.tids}
    for entry in saved.queued:
        tid = tids.get(entry.thread, process.task)
        if entry.timer is not None:
            _expire(process, by_id[entry.timer], tid)
        elif entry.thread:
            signals.queue_private(process, tid, entry.thread, [entry.info])
        else:
            signals.queue_shared(process, [entry.info])
        process.remote.run()


def _expire(process: Blank, timer: PosixTimer, tid: int) -> None:
    """Makes it expire at once, and then go on as it was set."""
    remote = process.remote
    interval = timer.setting[0] * _BILLION + timer.setting[1]
    left = timer.setting[2] * _BILLION + timer.setting[3]
    # With more than an interval left, it has been set again since it expired.
    is_running = 0 < left <= interval
    expiry = 1
    if is_running:
        now = remote.buffer(16)
        remote.queue("clock_gettime", timer.clock, now, may_fail=True)
        remote.run()
        seconds, nanoseconds = now.unpack("2q")
        expiry = max(1, seconds * _BILLION + nanoseconds + left - interval)
    setting = _SETTING.pack(*divmod(interval * is_running, _BILLION), *divmod(expiry, _BILLION))
    remote.queue("timer_settime", timer.id, _ABSOLUTE, setting, 0)
    remote.run()
    _await_signal(timer, tid)
    if timer.deleted:
        remote.queue("timer_delete", timer.id)
    elif left and not is_running:
        remote.queue("timer_settime", timer.id, 0, _SETTING.pack(*timer.setting), 0)


def _await_signal(timer: PosixTimer, tid: int) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not any(
        _TIMER_INFO.unpack_from(info)[1:3] == (_SI_TIMER, timer.id)
        for info in ptrace.queued_signals(tid, shared=not timer.thread)
    ):
        if time.monotonic() > deadline:
            raise RemoteError(errno.ETIMEDOUT, f"queue the signal of POSIX timer {timer.id} again")
        time.sleep(1e-4)
