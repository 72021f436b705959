"""Notices that the job reads its standard input, so that only such a job is warned about it."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Lock, Thread

from wpp_user.linux import inotify
from wpp_user.linux.fds import closing, through, unread

_ONE_SHOT = 0x80000000
_LOOK_EVERY = 0.2


class InputWatch:
    def __init__(self) -> None:
        self.was_read: bool | None = False  # None if that cannot be told.
        self.is_cut_short = False  # The job has a stand-in, which ends where its real input did not.
        self.warning = ""  # To be given at the first read.
        self._inotify = self._empty_file = -1
        self._lock = Lock()

    def watch(self, fd: int) -> None:
        """Forgets any read that `look` has not seen. The watch keeps no pipe open."""
        try:
            if self._inotify < 0:
                self._inotify = inotify.create()
            inotify.take(self._inotify)
            inotify.add_watch(self._inotify, through(fd), inotify.ACCESS | _ONE_SHOT)
        except OSError:
            self.was_read = self.was_read or None

    @contextmanager
    def paused(self, fd: int) -> Iterator[None]:
        """For peeking, which inotify reports as a read."""
        with self._lock:
            try:
                yield
            finally:
                if self.warning or not self.was_read:
                    self.watch(fd)

    def make_empty_file(self) -> int:
        """A read that finds a pipe at its end leaves no trace. One of an empty file sets the access time."""
        with closing(os.memfd_create("end of input")) as made:
            os.utime(made, (0, 0))
            self._empty_file = os.open(through(made), os.O_RDONLY)
        return os.dup(self._empty_file)

    def look(self, warn: Callable[[str], None]) -> None:
        with self._lock:
            has_event = self._inotify >= 0 and unread(self._inotify)
            if has_event or (self._empty_file >= 0 and os.fstat(self._empty_file).st_atime_ns):
                self.was_read = True
                if self.warning:
                    warn(self.warning)
                    self.warning = ""

    def keep_looking(self, warn: Callable[[str], None]) -> None:
        def until_warned() -> None:
            while self.warning:
                time.sleep(_LOOK_EVERY)
                self.look(warn)

        if self.warning:
            with suppress(RuntimeError):  # Without a thread, the warning comes at the next save or the end.
                Thread(target=until_warned, name="input watch", daemon=True).start()
