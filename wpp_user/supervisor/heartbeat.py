"""Signs of life during a long save or restore, for whoever waits for it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from wpp_user.integrations import notify
from wpp_user.results import Progress

_BEAT = 0.1
# Longer than the device may stall, so that systemd ends only a supervisor that hangs.
_MORE_TIME = 30.0


class Heartbeat:
    """Its thread is started ahead, since a trigger should not wait for that."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._begun, self._over = threading.Event(), threading.Event()
        self._lock = threading.Lock()
        self._report: Callable[[int, int], None] | None = None
        threading.Thread(target=self._beat, name="heartbeat", daemon=True).start()

    @contextmanager
    def beating(self, report: Callable[[int, int], None]) -> Iterator[None]:
        self._report = report
        self._over.clear()
        self._begun.set()
        try:
            yield
        finally:
            with self._lock:
                self._report = None
            self._begun.clear()
            self._over.set()

    def _beat(self) -> None:
        while self._begun.wait():
            while not self._over.wait(_BEAT):
                notify.more_time(_MORE_TIME)
                with self._lock:
                    if self._report:
                        self._report(*self._progress())
