"""STORE/trigger: a FIFO that takes the triggers by number or by name."""

from __future__ import annotations

import os
import stat
from contextlib import suppress

from wpp_user.directory import TRIGGER, Directory


class TriggerFifo:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        # A restored job may already have it open.
        if not (directory.has(TRIGGER) and stat.S_ISFIFO(os.lstat(directory.file(TRIGGER)).st_mode)):
            directory.remove(TRIGGER)
            os.mkfifo(directory.file(TRIGGER), 0o600)
        # With a writer of its own, it never reads as ended.
        self.fd = os.open(directory.file(TRIGGER), os.O_RDWR | os.O_NONBLOCK | os.O_NOFOLLOW)

    def read(self) -> list[str]:
        with suppress(BlockingIOError):
            return os.fsdecode(os.read(self.fd, 65536)).replace("\0", " ").split()
        return []

    def close(self) -> None:
        """A FIFO that nobody reads would make its next writer wait for ever."""
        with suppress(OSError):
            self._directory.remove(TRIGGER)
        os.close(self.fd)
