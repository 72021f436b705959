"""The standard streams that the job got from wpp-run. After a restore they are those of wpp-restore."""

from __future__ import annotations

import os
import re
import stat
from contextlib import suppress

from wpp_user.linux import procfs, tty
from wpp_user.linux.fds import identity
from wpp_user.state.input_watch import InputWatch

STREAMS = (0, 1, 2)
TERMINAL = 3  # The controlling terminal counts as a fourth. Without one, /dev/null stands in.
NAMES = ("standard input", "standard output", "standard error", "terminal")
_LOWEST_LEAK = 10  # A shell script redirects 0 to 9.


def fill_closed_streams() -> None:
    """Keeps wpp's own files off the numbers 0 to 2. The job still finds those closed."""
    while (fd := os.open(os.devnull, os.O_RDWR)) in STREAMS:
        pass
    os.close(fd)


def _has_peer(found: os.stat_result) -> bool:
    return stat.S_ISFIFO(found.st_mode) or stat.S_ISSOCK(found.st_mode)


class Extras:
    """The pipes and ptys beyond the streams that the job inherits.

    Terminals, editors and CI runners leak some into every shell. Those must not block a save, and come
    back as closed by their peer. One with a low number, or whose path the job is told, is meant for it.
    """

    def __init__(self) -> None:
        self.meant_pipes: set[tuple[int, int]] = set()
        self.leaked_pipes: dict[tuple[int, int], set[int]] = {}  # With their numbers.
        self.leaked_ptys: set[int] = set()  # The N of /dev/pts/N.
        told = procfs.read("self", "cmdline") + b"\0".join(os.environb.values())
        named = set(map(int, re.findall(rb"/fd/(\d{1,9})", told)))
        for fd in set(map(int, os.listdir("/proc/self/fd"))).difference(STREAMS):
            with suppress(OSError):
                if os.get_inheritable(fd):
                    self._note(fd, leaked=fd >= _LOWEST_LEAK and fd not in named)

    def _note(self, fd: int, *, leaked: bool) -> None:
        found = os.fstat(fd)
        if stat.S_ISFIFO(found.st_mode) and leaked:
            self.leaked_pipes.setdefault(identity(found), set()).add(fd)
        elif stat.S_ISFIFO(found.st_mode):
            self.meant_pipes.add(identity(found))
        elif leaked and os.isatty(fd) and (index := tty.slave_index(tty.ask(fd, tty.GET_DEVICE))) is not None:
            self.leaked_ptys.add(index)
            os.dup(fd)  # Keeps the number from going to a pty of the job's own.


def _open_terminal() -> int:
    try:
        return os.open("/dev/tty", os.O_RDWR)
    except OSError:
        return os.open(os.devnull, os.O_RDWR)


class Streams:
    """Remembers this process's standard streams, so that the job's copies can be recognised."""

    def __init__(self) -> None:
        self.extras = Extras()
        self.copies: dict[int, int] = {}
        self.stats: dict[int, os.stat_result] = {}
        self.terminals: dict[int, int] = {}  # The device of each stream that is one.
        self.input = InputWatch()
        self.is_input_polled = False  # Whether the restored job has it in an epoll set.
        self.notices: list[str] = []  # For the user, once the job runs.
        self._is_input_replaced = False
        self._blocking: dict[int, bool] = {}
        for stream in STREAMS:
            self._adopt(stream, os.dup(stream))
        self._adopt(TERMINAL, _open_terminal())

    def _adopt(self, stream: int, fd: int) -> None:
        self.copies[stream], self.stats[stream] = fd, os.fstat(fd)
        self._blocking[stream] = os.get_blocking(fd)
        if os.isatty(fd):
            self.terminals[stream] = tty.ask(fd, tty.GET_DEVICE)
        self._by_inode: dict[tuple[int, int], list[int]] = {}
        for number, found in self.stats.items():
            self._by_inode.setdefault(identity(found), []).append(number)

    def of_file(self, found: os.stat_result) -> list[int]:
        """The streams that are open on this file."""
        if found.st_rdev and found.st_rdev == self.terminals.get(TERMINAL) and stat.S_ISCHR(found.st_mode):
            return self._by_inode.get(identity(found), [TERMINAL])
        return self._by_inode.get(identity(found), [])

    def has_peer(self, stream: int) -> bool:
        """Whether it is a pipe or socket, or stands in for one."""
        return _has_peer(self.stats[stream]) or (stream == 0 and self._is_input_replaced)

    def is_channel(self, stream: int) -> bool:
        """A pipe, socket or terminal is still the stream if the job opens it anew. A file is not."""
        return stream in self.terminals or self.has_peer(stream)

    def terminal(self) -> int | None:
        """The controlling terminal, or else one that a stream is open on."""
        return self.copies[max(self.terminals)] if self.terminals else None

    def make_empty_input_a_pipe(self) -> None:
        """Unlike /dev/null, a pipe can be watched with epoll."""
        self.is_input_polled = True
        if os.path.samestat(self.stats[0], os.stat(os.devnull)):
            reader, writer = os.pipe()
            os.close(writer)
            os.close(self.copies[0])
            self._adopt(0, reader)

    def replace_input(self, fd: int) -> None:
        """The copy of the real one stays open: it may be the way to the terminal."""
        self.terminals.pop(0, None)
        self._is_input_replaced = True
        self._adopt(0, fd)

    def let_go(self) -> None:
        """Once the job has them: whoever is at the other end of a pipe must see it when the job closes it."""
        for stream, found in self.stats.items():
            if _has_peer(found):
                os.close(self.copies.pop(stream))
        null = os.open(os.devnull, os.O_RDWR)
        os.dup2(null, 0)
        os.dup2(null, 1)
        os.close(null)

    def reset_blocking(self) -> None:
        """The shell shares these descriptions, and a job that is ended cannot tidy up."""
        for stream, fd in self.copies.items():
            os.set_blocking(fd, self._blocking[stream])
