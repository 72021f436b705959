"""Signs of life during a long save or restore, for whoever waits for it."""

from __future__ import annotations

import os
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from wpp_user.integrations import notify
from wpp_user.linux.syscalls import syscall
from wpp_user.results import Progress

_BEAT_NS = 100_000_000
# Given anew while bytes move, so that a save that hangs cannot hold up a shutdown for ever. It must be
# enough for flushing the job's files and freeing its memory, which show no progress.
_MORE_TIME = 300.0


class Heartbeat:
    """Its thread is started ahead and sleeps until the first beat, so a short save never meets it."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._timer = syscall("timerfd_create", time.CLOCK_MONOTONIC, os.O_CLOEXEC)
        self._lock = threading.Lock()
        self._report: Callable[[int, int], None] | None = None
        self._before: tuple[int, int] | None = None
        threading.Thread(target=self._beat, name="heartbeat", daemon=True).start()

    def _beat_every(self, nanoseconds: int) -> None:
        syscall("timerfd_settime", self._timer, 0, struct.pack("4q", 0, nanoseconds, 0, nanoseconds), 0)

    @contextmanager
    def beating(self, report: Callable[[int, int], None]) -> Iterator[None]:
        self._report, self._before = report, None
        self._beat_every(_BEAT_NS)
        try:
            yield
        finally:
            self._beat_every(0)
            with self._lock:
                self._report = None

    def _beat(self) -> None:
        while os.read(self._timer, 8):
            with self._lock:
                if not self._report:
                    continue
                self._report(*(now := self._progress()))
                moved, self._before = now != self._before, now
            if moved:
                notify.more_time(_MORE_TIME)
