"""System V semaphores: their values, their last users, and what SEM_UNDO will take back."""

from __future__ import annotations

import errno
import struct
from bisect import bisect
from collections.abc import Iterator
from contextlib import suppress

from wpp_user.errors import Unsupported
from wpp_user.linux.remote import Call, Remote
from wpp_user.linux.syscalls import kcmp
from wpp_user.state.context import Frozen, Restoring, Saving
from wpp_user.state.files.record import IpcObject
from wpp_user.state.files.sysv.tables import GET_PID, NO_WAIT

_GET_ALL, _SET_VALUE = 13, 16
_UNDO = 0x1000
_LARGEST = 32767  # Of a value. An adjustment goes down to -_LARGEST - 1.
_KCMP_UNDO_LIST = 6
_BATCH = 250


def values(remote: Remote, saved: IpcObject) -> list[int]:
    room = remote.buffer(2 * saved.size)
    remote.queue("semctl", saved.id, 0, _GET_ALL, room, what=f"read {saved}")
    remote.run()
    return list(room.unpack(f"{saved.size}H"))


def _batches(saved: IpcObject) -> Iterator[range]:
    return (range(start, min(start + _BATCH, saved.size)) for start in range(0, saved.size, _BATCH))


def capture(saving: Saving, remote: Remote, saved: IpcObject) -> None:
    saved.values = values(remote, saved)
    for batch in _batches(saved):
        calls = [remote.queue("semctl", saved.id, index, GET_PID, what=f"read {saved}") for index in batch]
        remote.run()
        saved.last_users += (call.result for call in calls)
    for process in _with_undo_lists(saving):
        saved.undo += ((process.inner, *found) for found in _adjustments(process.remote, saved))
    if values(remote, saved) != saved.values:
        raise Unsupported(f"the job uses {saved}, which another program keeps changing")


def _with_undo_lists(saving: Saving) -> Iterator[Frozen]:
    """Init has none. It is left to the first of the processes that share one."""
    earlier = [saving.job.init]
    for process in saving.processes:
        with suppress(OSError):  # Where kcmp is denied, each is asked.
            if any(not kcmp(_KCMP_UNDO_LIST, process.task, other) for other in earlier):
                continue
        earlier.append(process.task)
        yield process


def _queue_shift(remote: Remote, saved: IpcObject, index: int, by: int, *, trial: bool = False) -> Call:
    """Adds to the caller's adjustment and leaves the value. A `trial` ends in a step that cannot be taken."""
    value = saved.values[index]
    steps = [(-value, 0)]
    for done in range(0, abs(by), _LARGEST):
        step = min(abs(by) - done, _LARGEST)
        steps += [(step, _UNDO * (by < 0)), (-step, _UNDO * (by > 0))]
    steps.append((-1 if trial else value, 0))
    packed = b"".join(struct.pack("Hhh", index, step, flags | NO_WAIT) for step, flags in steps)
    return remote.queue("semop", saved.id, packed, len(steps), may_fail=trial, what=f"set {saved} again")


def _adjustments(remote: Remote, saved: IpcObject) -> Iterator[tuple[int, int]]:
    """No call reads one. But a trial that would take it out of range fails with ERANGE instead of EAGAIN."""

    def lower(index: int, by: int) -> Call:
        return _queue_shift(remote, saved, index, -by, trial=True)

    def measure(index: int) -> int:
        def is_too_far(by: int) -> bool:
            call = lower(index, by)
            remote.run()
            return call.result == -errno.ERANGE

        return bisect(range(2 * _LARGEST + 2), False, key=is_too_far) - _LARGEST - 2

    for batch in _batches(saved):
        trials = {index: (lower(index, _LARGEST + 1), lower(index, _LARGEST + 2)) for index in batch}
        remote.run()
        for index, (to_the_limit, beyond) in trials.items():
            if to_the_limit.result == -errno.ERANGE or beyond.result == -errno.EAGAIN:
                yield index, measure(index)


def is_as_left(saved: IpcObject, now: list[int]) -> bool:
    """The end of the job has applied its adjustments."""
    left = list(saved.values)
    for _, index, by in saved.undo:
        left[index] += by
    return now in (saved.values, [min(max(value, 0), _LARGEST) for value in left])


def restore(restoring: Restoring, saved: IpcObject, now: list[int]) -> None:
    def last_user(index: int) -> Remote:
        return restoring.processes.get(saved.last_users[index], restoring.init).remote

    def run() -> None:
        for process in (restoring.init, *restoring.processes.values()):
            process.remote.run()

    for index, value in enumerate(saved.values):
        # SETVAL wipes the adjustments of other programs, so it is spared where a semop can note the user.
        if value != now[index] or (saved.last_users[index] and not saved.operated):
            last_user(index).queue("semctl", saved.id, index, _SET_VALUE, value, what=f"set {saved} again")
    run()
    for pid, index, by in saved.undo:
        _queue_shift(restoring.processes[pid].remote, saved, index, by)
    run()
    for index in range(saved.size * saved.operated):
        if saved.last_users[index] or not index:
            _queue_shift(last_user(index), saved, index, 0)
    run()
