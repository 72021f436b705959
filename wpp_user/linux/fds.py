"""Small things to do with a descriptor of any kind."""

from __future__ import annotations

import fcntl
import os
import resource
import select
import sys
import termios
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from wpp_user.linux.syscalls import pidfd_getfd, pidfd_open

DELETED = b" (deleted)"  # What /proc adds to a name that is gone.


def through(fd: int) -> bytes:
    """A path that leads to the very file of a descriptor, also once that is deleted."""
    return b"/proc/self/fd/%d" % fd


@contextmanager
def closing(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)


def opened(path: str | bytes, flags: int) -> AbstractContextManager[int]:
    """Waits for no peer and no lease."""
    return closing(os.open(path, flags | os.O_NONBLOCK | os.O_NOCTTY))


def taken_from(pid: int, number: int) -> int:
    """A copy of another process's descriptor."""
    with closing(pidfd_open(pid)) as pidfd:
        return pidfd_getfd(pidfd, number)


def make_room(count: int) -> None:
    """Grows this process's table of descriptors. With threads, each doubling takes the kernel about 15 ms."""
    highest = min(count, resource.getrlimit(resource.RLIMIT_NOFILE)[0]) - 1
    with suppress(OSError), closing(os.eventfd(0)) as fd:
        os.close(fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, highest))


def identity(found: os.stat_result) -> tuple[int, int]:
    return found.st_dev, found.st_ino


def _count(fd: int, request: int) -> int:
    return int.from_bytes(fcntl.ioctl(fd, request, bytes(4)), sys.byteorder)


def unread(fd: int) -> int:
    return _count(fd, termios.FIONREAD)


def undelivered(fd: int) -> int:
    """Not 0 while the kernel holds something that this socket has sent."""
    return _count(fd, termios.TIOCOUTQ)


def readiness(
    fd: int, wanted: int = select.POLLIN | select.POLLPRI | select.POLLOUT, seconds: float = 0
) -> int:
    """What poll() says."""
    poll = select.poll()
    poll.register(fd, wanted)
    return next((events for _, events in poll.poll(seconds * 1000)), 0)
