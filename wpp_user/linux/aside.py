"""Work that goes on beside the caller's. The threads are kept, as a trigger should not wait for new ones."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

from wpp_user.linux.syscalls import current_cpu


class Aside:
    """Starts at once. Where no more threads are allowed, it is done on the spot."""

    def __init__(self, work: Callable[[], object]) -> None:
        self._work = work
        self._error: BaseException | None = None
        self.running = threading.Lock()
        keep_ready(1)
        if _idle:
            self.running.acquire()
            _idle.pop().take(self)
        else:
            self.run()

    def run(self) -> None:
        try:
            self._work()
        except BaseException as error:
            self._error = error

    def wait(self) -> None:
        """Raises what the work raised."""
        with self.running:
            if self._error:
                raise self._error


class _Helper(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="aside", daemon=True)
        self._inbox: SimpleQueue[tuple[Aside, set[int]]] = SimpleQueue()

    def take(self, task: Aside) -> None:
        cores = os.sched_getaffinity(0)
        # The scheduler tends to wake a thread on the core of whoever wakes it.
        with suppress(OSError):
            os.sched_setaffinity(self.native_id or 0, cores - {current_cpu()})
        self._inbox.put((task, cores))

    def run(self) -> None:
        while True:
            self._do(*self._inbox.get())

    def _do(self, task: Aside, cores: set[int]) -> None:
        with suppress(OSError):
            os.sched_setaffinity(0, cores)
        task.run()
        _idle.append(self)
        task.running.release()


_idle: list[_Helper] = []


def keep_ready(count: int) -> None:
    with suppress(RuntimeError):
        while len(_idle) < count:
            helper = _Helper()
            helper.start()
            _idle.append(helper)
