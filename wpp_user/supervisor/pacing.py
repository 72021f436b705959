"""Decides how often the drain looks at the job, and how much it writes.

Protecting pages costs the job a fault for each that it writes again, and draining costs the disk. By
default both are kept small. With a budget, they are whatever the budget needs.
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass

from wpp_user.linux import arch

_SHORTEST, _LONGEST = 0.25, 1.0
_SHORTEST_FOR_BUDGET = 0.005
# Shares of a core: for looking at a job with nothing to drain, and for the faults that the job takes.
_IDLE_SHARE, _BUSY_SHARE, _FAULT_SHARE = 0.005, 0.05, 0.01
_FAULT_SECONDS = 2e-6
# A job that uses less of a core than this writes few pages, so protecting them costs it nothing.
_QUIET_SHARE = 0.05
_WRITE_RATE = 4 << 20
# The page tables are written too.
_PAYLOAD = 0.95
# Copying on a machine with no idle core takes from the job; this is the share it may take.
_SHARE_WHEN_NO_CORE_IS_IDLE = 0.01
_COPY_SECONDS = 1.5e-6
# The part of the budget's room that is planned with; the rest is for what the prediction misses.
_PLANNED = 0.8
# A job may begin to write faster at any time, which the next round must notice in good time.
_FASTEST_GROWTH, _BUDGETS_A_ROUND = 2, 4
_MOST_FOR_LOOKING = 0.25


@dataclass
class Round:
    """What one round found."""

    rewritten: int = 0  # Pages written since they were last protected.
    pending: int = 0  # Before any were drained.
    drained: int = 0
    cost: float = 0.0  # CPU seconds of looking, without the copying.


def _cpu_seconds(pids: list[int]) -> float:
    total = 0.0
    for pid in pids:
        with suppress(OSError):
            total += time.clock_gettime(~pid << 3 | 2)
    return total


def _idle_seconds() -> float:
    with open("/proc/uptime", "rb") as uptime:
        return float(uptime.read().split()[1])


class Pacer:
    def __init__(self) -> None:
        self._began = self._last_round = self._last_protected = time.monotonic()
        self._cpu, self._idle = 0.0, _idle_seconds()
        self._quiet = False
        self._spare_seconds = self._unprotected_for = 0.0
        self._owed_faults = 0
        self._written = 0

    def begin(self, pids: list[int], budget: float | None) -> bool:
        """Returns whether this round protects the pages anew."""
        now, cpu, idle = time.monotonic(), _cpu_seconds(pids), _idle_seconds()
        elapsed = now - self._last_round
        self._quiet = abs(cpu - self._cpu) < _QUIET_SHARE * elapsed
        self._spare_seconds = max(_SHARE_WHEN_NO_CORE_IS_IDLE * elapsed, (idle - self._idle) / 2)
        self._last_round, self._cpu, self._idle = now, cpu, idle
        self._unprotected_for = now - self._last_protected
        protect = (
            budget is not None
            or self._quiet
            or self._owed_faults * _FAULT_SECONDS <= _FAULT_SHARE * self._unprotected_for
        )
        if protect:
            self._last_protected = now
        return protect

    def allowance(self, resident_pages: int) -> int:
        """How many pages this round may drain, without a budget."""
        earned = resident_pages * arch.PAGE + _WRITE_RATE * (time.monotonic() - self._began)
        by_disk = (earned - self._written) * _PAYLOAD / arch.PAGE
        return max(0, int(by_disk if self._quiet else min(by_disk, self._spare_seconds / _COPY_SECONDS)))

    def count_writes(self, size: int) -> None:
        self._written += size

    def pause_after(self, found: Round, budget: float | None, room: float) -> float:
        """The time to the next round. A save can write `room` pages within the budget."""
        self._owed_faults = found.rewritten
        if budget is None:
            if found.drained or found.pending > found.rewritten:
                return max(_SHORTEST, found.cost / _BUSY_SHARE)
            return max(_LONGEST, found.cost / _IDLE_SHARE)
        # Each round costs the job a fault for each page that it writes, so they are as long as room allows.
        fitting = self._unprotected_for * min(_FASTEST_GROWTH, room * _PLANNED / max(found.pending, 1))
        longest = max(budget, found.cost / _BUSY_SHARE) if self._quiet else _BUDGETS_A_ROUND * budget
        period = min(max(fitting, found.cost / _MOST_FOR_LOOKING), longest, _LONGEST)
        return max(_SHORTEST_FOR_BUDGET, period - (time.monotonic() - self._last_round))
