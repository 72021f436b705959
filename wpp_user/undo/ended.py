"""When the job last ran. What has changed since then is another program's doing."""

from __future__ import annotations

import os
import time
from contextlib import suppress

from wpp_user.directory import LOCK, UNDO

_ENDED = b"ended"
# In the lock file, whose time is then that of the end. The next supervisor's name writes over it.
_MARK, _MARK_OFFSET = b".", 127


def note_end(lock: int) -> None:
    """For when no process of the job is left. Init does the same if it outlives the supervisor."""
    with suppress(OSError):
        os.pwrite(lock, _MARK, _MARK_OFFSET)


def _marked_time(store: bytes) -> int:
    with suppress(OSError), open(os.path.join(store, LOCK), "rb") as lock:
        return os.fstat(lock.fileno()).st_mtime_ns * (os.pread(lock.fileno(), 1, _MARK_OFFSET) == _MARK)
    return 0


def keep_noted_end(store: bytes) -> None:
    """Must precede a write to the lock file. A restore that is refused does not make the end any later."""
    if marked := _marked_time(store):
        with suppress(OSError):
            path = os.path.join(store, UNDO, _ENDED)
            os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW, 0o600))
            os.utime(path, ns=(marked, marked))


def forget_end(store: bytes) -> None:
    with suppress(FileNotFoundError):
        os.unlink(os.path.join(store, UNDO, _ENDED))


def noted_end(store: bytes, began: int) -> int | None:
    """A power cut may bring back an earlier note, which is older than the run that `began`."""
    with suppress(OSError):
        if (kept := os.stat(os.path.join(store, UNDO, _ENDED)).st_mtime_ns) > began:
            return kept
    return marked if (marked := _marked_time(store)) > began else None


def boot_time() -> int:
    return time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME)
