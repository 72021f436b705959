"""A thread for work that must not keep the tracer from answering stops."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue

Outcome = Callable[[Exception | None], None]


class Worker:
    """Does one task at a time. `fd` is readable when the task is done, and `collect` then reports it."""

    def __init__(self) -> None:
        self.fd = os.eventfd(0)
        self._tasks: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._then: Outcome | None = None
        self._error: Exception | None = None
        threading.Thread(target=self._work, name="worker", daemon=True).start()

    @property
    def busy(self) -> bool:
        return self._then is not None

    def start(self, task: Callable[[], None], then: Outcome) -> None:
        """`then` is called on the tracer's thread, with the task's exception if it had one."""
        assert not self.busy
        self._then = then
        self._tasks.put(task)

    def _work(self) -> None:
        while True:
            task = self._tasks.get()
            self._error = None
            try:
                task()
            except Exception as error:
                self._error = error
            os.eventfd_write(self.fd, 1)

    def collect(self) -> None:
        """Waits for the task, if there is one."""
        if self._then:
            os.eventfd_read(self.fd)
            then, self._then = self._then, None
            then(self._error)
