"""Finds out whether someone else has a device open. A change of its mode does not close their descriptor."""

from __future__ import annotations

import fcntl
import os
import signal
import stat
import time
from contextlib import suppress

from fpga_backend.errors import Refused

_PATIENCE = 1.0  # `wpp list`, a backup or udev may be having a look.


def is_open_elsewhere(fd: int, *, wait: bool) -> bool | None:
    """A write lease is granted only to a file's one description; mappings count. None without leases."""
    deadline = time.monotonic() + _PATIENCE * wait
    while True:
        try:
            # The usual signal for a broken lease would end this process.
            fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
            return False
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return True
            time.sleep(0.02)
        except OSError:
            return None


def refuse_readers(fd: int, open_elsewhere: bool | None, *, strict: bool) -> None:
    """Unless `strict`, only a process that is seen to be another user's counts."""
    if open_elsewhere is False:
        return
    found = _holders(fd)
    others = [pid for pid, user in found.items() if user not in (0, os.geteuid())]
    if others or (strict and open_elsewhere):
        who = next((f"PID {pid} of user {found[pid]}" for pid in others or found), "another process")
        raise Refused(
            f"is open in {who}, which could read the job's memory from it. "
            "End that process, or use a file or device that only you have ever been able to open."
        )


def _holders(fd: int) -> dict[int, int]:
    """The other processes that have it open or mapped, each with its user. Only root sees them all."""
    found, wanted, path = {}, os.fstat(fd), os.readlink(b"/proc/self/fd/%d" % fd)
    for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
        with suppress(OSError):
            if pid != os.getpid() and _holds(pid, wanted, path):
                with open(f"/proc/{pid}/status", "rb") as lines:
                    found[pid] = next(int(line.split()[1]) for line in lines if line.startswith(b"Uid:"))
    return found


def _holds(pid: int, wanted: os.stat_result, path: bytes) -> bool:
    is_block = stat.S_ISBLK(wanted.st_mode)
    for folder in (b"/proc/%d/fd/" % pid, b"/proc/%d/map_files/" % pid):
        for name in os.listdir(folder):
            with suppress(OSError):
                # The name comes first, since stat could hang on another program's network file system.
                link = os.readlink(folder + name)
                if link == path or (is_block and link.startswith(b"/dev/")):
                    found = os.stat(folder + name)
                    same_disk = is_block and stat.S_ISBLK(found.st_mode) and found.st_rdev == wanted.st_rdev
                    if same_disk or os.path.samestat(found, wanted):
                        return True
    return False
