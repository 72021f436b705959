"""How one kind reaches other descriptions: `saving.part(Table)` and `restoring.part(Opener)`."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable
from functools import partial

from wpp_user.linux import tty
from wpp_user.state.context import Process, Restoring, Saving
from wpp_user.state.descriptors.borrowing import Lender
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.descriptors.sharing import Sharing
from wpp_user.state.streams import STREAMS


def open_numbers(process: Process) -> list[int]:
    return sorted(map(int, os.listdir(f"/proc/{process.task}/fd")))


class Table:
    """Every description of the frozen job."""

    def __init__(self, saving: Saving) -> None:
        self.found: list[Found] = []  # The ID is the index.
        # For each inner PID and number, the description and whether the descriptor closes on exec.
        self.numbers: dict[int, dict[int, tuple[Found, bool]]] = {}
        self._saving = saving
        self._sharing = Sharing()
        self._listed: dict[tuple[Found, int | None], Found] = {}
        self._copies: dict[int, Found] = {}
        for process in saving.processes:
            numbers = open_numbers(process)
            lender, directory = Lender(process, numbers, saving.while_frozen), str(process.task)
            table = self.numbers[process.inner] = {}
            for number in numbers:
                seen = Found(process, number, directory, number, partial(lender.borrow, number))
                found = self._add(seen)
                found.holders.append((process, number))
                table[number] = found, bool(seen.flags & os.O_CLOEXEC)

    @property
    def has_kcmp(self) -> bool:
        """Known once two descriptors of one inode have been met."""
        return self._sharing.has_kcmp

    def at(self, process: Process, number: int) -> Found | None:
        entry = self.numbers[process.inner].get(number)
        return entry[0] if entry else None

    def add_in_flight(self, fd: int, process: Process) -> int:
        """The ID of a description that waits in a socket of `process`. The table closes `fd`."""
        self._saving.while_frozen.callback(os.close, fd)
        return self._add(_local(fd, process)).id

    def _add(self, seen: Found) -> Found:
        first = self._sharing.first(seen)
        # One description may be several streams, which part at a restore.
        seen.stream = self._stream(seen, first)
        found = self._listed.setdefault((first, seen.stream), seen)
        if found is seen:
            found.id = len(self.found)
            self.found.append(found)
        return found

    def _stream(self, seen: Found, first: Found) -> int | None:
        streams = self._saving.job.streams
        fitting = streams.of_file(seen.stat)
        if not fitting or seen.flags & os.O_PATH:
            return None
        if seen.stat.st_rdev == tty.ALIAS and not tty.has_hung_up(seen.fd):
            device = tty.ask(seen.fd, tty.GET_DEVICE)
            fitting = [stream for stream in fitting if streams.terminals.get(stream) == device]
        elif not streams.is_channel(fitting[0]):
            fitting = [stream for stream in fitting if self._copy(stream, seen.process) is first]
        is_file = stat.S_ISREG(seen.stat.st_mode) and not streams.has_peer(0)
        if is_file and 0 in fitting and (seen.number == 0 or fitting == [0]):
            return None
        if seen.number in fitting and seen.number in STREAMS:
            return seen.number
        # A copy is most likely of a stream that the process has redirected for a while.
        table = self.numbers[seen.process.inner]
        reads = seen.flags & os.O_ACCMODE == os.O_RDONLY
        kept = {number for number in fitting if number in table and table[number][0].stream == number}
        return min(
            fitting, key=lambda stream: (reads and stream != 0, stream in kept, stream == 0), default=None
        )

    def _copy(self, stream: int, process: Process) -> Found:
        if stream not in self._copies:
            fd = self._saving.job.streams.copies[stream]
            self._copies[stream] = self._sharing.first(_local(fd, process))
        return self._copies[stream]


def _local(fd: int, process: Process) -> Found:
    return Found(process, -1, str(os.getpid()), fd, lambda: fd)


class Opener:
    """The descriptions being restored, as descriptors of this process."""

    def __init__(self, restoring: Restoring) -> None:
        self.makers: dict[int, Callable[[int], int]] = {}
        self._fds: dict[int, int] = {}
        restoring.cleanup.callback(self.close)

    def open(self, id: int) -> int:
        """Recreates it on first use. The table closes it."""
        if id not in self._fds:
            self._fds[id] = self.makers[id](id)
        return self._fds[id]

    def close(self) -> None:
        while self._fds:
            os.close(self._fds.popitem()[1])
