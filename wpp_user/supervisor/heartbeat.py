"""Signs of life during a long save or restore, for whoever waits for it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from wpp_user.integrations import notify
from wpp_user.results import Progress

_BEAT = 0.1
# Given anew while bytes move, so that a save that hangs cannot hold up a shutdown for ever. It must be
# enough for flushing the job's files and freeing its memory, which show no progress.
_MORE_TIME = 300.0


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
            before = None
            while not self._over.wait(_BEAT):
                with self._lock:
                    if not self._report:
                        break
                    self._report(*(now := self._progress()))
                if now != before:
                    notify.more_time(_MORE_TIME)
                before = now
