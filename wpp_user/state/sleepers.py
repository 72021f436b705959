"""How long each thread has been asleep.

The kernel does not tell what is left of a poll, or of a sleep that has no place for the remainder. But a
thread that has not run since it was last looked at has slept at least that long.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from wpp_user.linux import procfs
from wpp_user.state.context import Job, Survey

_MOST_THREADS = 64


class _Sleep(NamedTuple):
    since: float
    runs: int  # How often the thread has been run, if it is still in that sleep.
    resumed: bool = False  # wpp has interrupted it, so it must now be in restart_syscall.


def _runs(tid: int) -> int:
    with suppress(OSError):
        return int(procfs.read(tid, "schedstat").split()[2])
    return 0


def _is_asleep(tid: int) -> bool:
    """A thread that keeps a processor to itself is not run anew either."""
    with suppress(OSError):
        return procfs.read(tid, f"task/{tid}/stat").rpartition(b")")[2].startswith(b" S")
    return False


class Sleepers:
    """A part of the Job."""

    def __init__(self, _: Job) -> None:
        self._sleeps: dict[int, _Sleep] = {}

    def look(self, survey: Survey) -> None:
        earlier, self._sleeps = self._sleeps, {}
        for tid in [tid for process in survey.processes for tid in process.tids][:_MOST_THREADS]:
            runs = _runs(tid)
            if tid in earlier and 0 < runs <= earlier[tid].runs:
                self._sleeps[tid] = earlier[tid]
            elif runs and _is_asleep(tid):
                self._sleeps[tid] = _Sleep(time.monotonic(), runs)

    def interrupted(self, tids: Iterable[int]) -> None:
        """These have just been held, for which each had to run once."""
        for tid in self._sleeps.keys() & tids:
            if _runs(tid) > self._sleeps[tid].runs + 1:
                del self._sleeps[tid]

    def slept(self, tid: int, *, restarted: bool) -> float:
        sleep = self._sleeps.get(tid)
        return time.monotonic() - sleep.since if sleep and restarted >= sleep.resumed else 0.0

    def resuming(self, tids: Iterable[int]) -> None:
        """These are about to run once, to go back to sleep."""
        for tid in self._sleeps.keys() & tids:
            self._sleeps[tid] = _Sleep(self._sleeps[tid].since, _runs(tid) + 1, resumed=True)

    def restored(self, tid: int, slept: float) -> None:
        self._sleeps[tid] = _Sleep(time.monotonic() - slept, _runs(tid) + 1, resumed=True)
