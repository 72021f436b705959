"""Signs that running the job again would not redo what a rewind takes back."""

from __future__ import annotations

import os
import re
import socket
import stat
from collections.abc import Callable
from contextlib import suppress

from wpp_user.linux import inotify, procfs
from wpp_user.linux.fds import taken_from
from wpp_user.state.context import Job
from wpp_user.state.files.temporary import Temporaries
from wpp_user.state.streams import STREAMS, TERMINAL

# These bits are part of the store format.
LISTENS, SYNCS, TYPED = 1, 2, 4
SERVER = LISTENS | SYNCS

_PTY_MAJORS = range(136, 144)
_OTHERS_MAY_ENTER = stat.S_IXGRP | stat.S_IXOTH
_RANKS_PORTS = range(1024, 2048)  # Each rank of Open MPI takes the first that is free from 1024 on.
_MPI = re.compile(rb"/(libopen-pal|libpmix)[.-]")


def listens_to_others(job: Job, pid: int, number: int) -> bool:
    """False only where the socket is surely for the job's own processes."""
    try:
        with socket.socket(fileno=taken_from(pid, number)) as sock:
            family, name = sock.family, sock.getsockname()
        if family in (socket.AF_INET, socket.AF_INET6):
            return not _is_for_mpi(pid, name[1])
        return not (
            family == socket.AF_UNIX and isinstance(name, str) and _is_private(job, os.fsencode(name))
        )
    except OSError:
        return True


def _is_private(job: Job, path: bytes) -> bool:
    """As with mkdtemp. A server's script may make a directory like /run/mysqld, but for all to enter."""
    directory = os.path.dirname(path)
    return directory in job.part(Temporaries) and not os.lstat(directory).st_mode & _OTHERS_MAY_ENTER


def _is_for_mpi(pid: int, port: int) -> bool:
    """The launcher and each rank listen for each other, also on a single node. Nobody chose these ports."""
    low, high = map(int, procfs.read("sys", "net/ipv4/ip_local_port_range").split())
    is_automatic = not port or low <= port <= high or port in _RANKS_PORTS
    return is_automatic and _MPI.search(procfs.read(pid, "maps")) is not None


def is_pty(found: os.stat_result) -> bool:
    return os.major(found.st_rdev) in _PTY_MAJORS


class Keyboard:
    """Notices when the job reads from a terminal. inotify reports that without stopping anyone."""

    def __init__(self, job: Job, on_opened: Callable[[int], None]) -> None:
        self._job, self._on_opened = job, on_opened
        self._fd = -1
        self._outer: dict[int, int] = {}  # For the watch of wpp-run's own terminal, a descriptor for it.
        self._is_blind = False

    def watch_streams(self) -> None:
        streams = self._job.streams
        for stream in STREAMS:
            # Where nobody takes turns on a terminal, whoever reads from the job's output is not the job.
            if stream in streams.terminals and (stream == 0 or TERMINAL in streams.terminals):
                fd = streams.copies[stream]
                self._outer[self.watch(b"/proc/self/fd/%d" % fd)] = fd

    def watch(self, path: bytes) -> int:
        try:
            if self._fd < 0:
                self._fd = inotify.create()
                self._on_opened(self._fd)
            return inotify.add_watch(self._fd, path, inotify.ACCESS)
        except OSError as error:
            self._is_blind |= not isinstance(error, procfs.GONE)
            return 0

    def was_typed_on(self) -> bool:
        events = inotify.take(self._fd) if self._fd >= 0 else []
        read = {event.number for event in events if event.mask & inotify.ACCESS}
        return self._is_blind or any(self._is_the_jobs(number) for number in read)

    def _is_the_jobs(self, number: int) -> bool:
        """While the job is in the background, it is the shell that reads."""
        with suppress(KeyError, OSError):
            group = os.tcgetpgrp(self._outer[number])
            return group == os.getpgrp() or group in procfs.descendants(self._job.init)
        return True
