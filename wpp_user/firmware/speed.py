"""How fast a save would write, going by the copies that have been made."""

from __future__ import annotations

import os
import time
from typing import NamedTuple

from fpga_backend.store import Store
from wpp_user.firmware.pages import PAGE

_GUESS = 200e6  # Bytes a second.
# A command of its own takes a disk about as long as so many more pages in the one before.
_PAGES_A_COMMAND = 6
# A save copies on several threads. It counts on no more than this of them getting a processor.
_MOST_CORES = 1.6


class Average:
    """Of a ratio, with recent measurements counting most. The guess stands until there is one."""

    def __init__(self, guess: float) -> None:
        self.value = guess
        self._amount = self._per = 0.0

    def add(self, amount: float, per: float = 1) -> None:
        self._amount = self._amount * 0.8 + amount
        self._per = self._per * 0.8 + per
        self.value = self._amount / self._per


class Reading(NamedTuple):
    runs: int
    device_seconds: float
    processor_seconds: float


class WriteSpeed:
    """The device and the processors are timed apart: the drain shares its one core, and a save does not."""

    def __init__(self, store: Store) -> None:
        self._store = store
        # Seconds a page.
        self._device, self._processor = Average(PAGE / _GUESS), Average(0)

    def read(self) -> Reading:
        return Reading(
            self._store.slots.runs_taken(), self._store.device.seconds_writing, time.process_time()
        )

    def add(self, pages: int, since: Reading) -> None:
        now = self.read()
        runs = now.runs - since.runs
        self._device.add(now.device_seconds - since.device_seconds, pages + _PAGES_A_COMMAND * runs)
        self._processor.add(now.processor_seconds - since.processor_seconds, pages)

    def expected(self) -> float:
        """Bytes a second, into the slots that come next. They may lie far more scattered than the last."""
        device = self._device.value * (1 + _PAGES_A_COMMAND * self._store.slots.scatter())
        return PAGE / max(device, self._processor.value / min(len(os.sched_getaffinity(0)), _MOST_CORES))
