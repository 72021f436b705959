"""Epoll sets. An entry is known by description and number, so a process of the job adds it again."""

from __future__ import annotations

import fcntl
import os
import select
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import msgspec

from wpp_user.linux import arch
from wpp_user.linux.fds import opened, readiness, through, unread
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Blank, Restoring, Saving
from wpp_user.state.descriptors.epoll_targets import ADD, Targets, entries
from wpp_user.state.descriptors.eventfd import EventfdSaver
from wpp_user.state.descriptors.kind import Found, Holder, Kind, Record, Restorer, Saver
from wpp_user.state.descriptors.lookup import Opener, Table
from wpp_user.state.descriptors.pipes import is_nameless
from wpp_user.state.streams import NAMES
from wpp_user.text import counted

_SET_BUSY_POLL, _GET_BUSY_POLL = 0x40088A01, 0x80088A02
_NO_BUSY_POLL = bytes(8)


class Watch(msgspec.Struct, array_like=True):
    number: int
    target: int  # The description's ID.
    events: int
    data: int
    pid: int  # A process that has both the set and, under that number, the target; 0 if none has.
    edge_taken: bool = False  # If the target is ready, the program has been told.

    @property
    def has_fired(self) -> bool:
        """The kernel adds EPOLLERR to every entry, and takes it from a one-shot entry that fires."""
        return not self.events & select.EPOLLERR


class Epoll(Record, tag="epoll"):
    watches: list[Watch]
    streams: list[int]  # The standard streams among the targets.
    busy_poll: bytes = _NO_BUSY_POLL
    dropped: int = 0  # Entries whose target the job had closed, and something else kept open.

    def describe(self) -> str:
        return f"epoll set of {len(self.watches)}"


class EpollSaver(Saver[Epoll]):
    def __init__(self, saving: Saving) -> None:
        super().__init__(saving)
        self._records: dict[Found, Epoll] = {}

    @staticmethod
    def claims(found: Found) -> bool:
        return found.link == b"anon_inode:[eventpoll]"

    def capture(self, found: Found) -> Epoll:
        record = self._records[found] = Epoll([], [])
        with suppress(OSError):  # Before Linux 6.9.
            record.busy_poll = fcntl.ioctl(found.fd, _GET_BUSY_POLL, _NO_BUSY_POLL)
        return record

    def finish(self) -> None:
        table, targets = self.saving.part(Table), Targets(self.saving)
        for found, record in self._records.items():
            listed = entries(found)
            quiet = any(entry.events & select.EPOLLET for entry in listed) and not readiness(found.fd)
            for entry, target in targets.find(found, listed).items():
                pids = (one.inner for one, _ in found.holders if table.at(one, entry.number) is target)
                taken = quiet and bool(entry.events & select.EPOLLET) and _only_job_changes(target)
                record.watches.append(
                    Watch(entry.number, target.id, entry.events, entry.data, next(pids, 0), taken)
                )
                if target.stream is not None:
                    record.streams.append(target.stream)
            record.dropped = len(listed) - len(record.watches)


def _only_job_changes(target: Found) -> bool:
    """Any other target may have news after a restore, and an edge too many is better than one too few."""
    return target.stream is None and (is_nameless(target) or EventfdSaver.claims(target))


def _can_be_watched(fd: int) -> bool:
    with select.epoll() as probe, suppress(PermissionError):
        probe.register(fd)
        return True
    return False


class EpollRestorer(Restorer[Epoll]):
    def __init__(self, restoring: Restoring, records: dict[int, Epoll]) -> None:
        super().__init__(restoring, records)
        self._opener = restoring.part(Opener)
        self._streams = {stream for record in records.values() for stream in record.streams}
        if 0 in self._streams:
            restoring.job.streams.make_empty_input_a_pipe()

    def obstacles(self) -> Iterable[str]:
        for stream in sorted(self._streams):
            if not _can_be_watched(self.restoring.job.streams.copies[stream]):
                yield (
                    f"the job watches its {NAMES[stream]} with epoll, which cannot watch a file or /dev/null;"
                    " give wpp-restore a terminal or a pipe there"
                )

    def recreate(self, id: int) -> int:
        fd = syscall("epoll_create1", os.O_CLOEXEC)
        if self.records[id].busy_poll != _NO_BUSY_POLL:
            fcntl.ioctl(fd, _SET_BUSY_POLL, self.records[id].busy_poll)
        return fd

    def finish(self, id: int, holders: list[Holder]) -> None:
        numbers = {holder.process.inner: holder.number for holder in holders}
        watches = self.records[id].watches
        if dropped := self.records[id].dropped:
            self.restoring.job.warn(
                f"an epoll set no longer watches {counted(dropped, 'descriptor')} that the job had closed, "
                "and that another program or a mapping had kept open."
            )
        # Entries that have told their news are added first, and tell it to nobody.
        told = [watch for watch in watches if watch.has_fired or watch.edge_taken]
        if told:
            with ExitStack() as scope:
                for watch in told:
                    extra = self._make_ready(watch, scope) if watch.has_fired else 0
                    self._add(id, numbers, watch, watch.events | extra)
                for process in self.restoring.processes.values():
                    process.remote.run()
                room = bytearray(arch.EPOLL_EVENT.size * len(told))
                syscall("epoll_wait", self._opener.open(id), room, len(told), 0)
        for watch in watches:
            if not watch.has_fired and not watch.edge_taken:
                self._add(id, numbers, watch, watch.events)

    def _make_ready(self, watch: Watch, scope: ExitStack) -> int:
        """The events by which a one-shot entry fires now. One that has not would still report a hang-up."""
        target = self._opener.open(watch.target)
        path = through(target)
        if not readiness(target) and os.readlink(path).startswith(b"pipe:") and not unread(target):
            os.write(scope.enter_context(opened(path, os.O_WRONLY)), b".")
            scope.callback(os.read, target, 1)
        return readiness(target)

    def _add(self, id: int, numbers: dict[int, int], watch: Watch, events: int) -> None:
        processes, event = self.restoring.processes, arch.EPOLL_EVENT.pack(events, watch.data)
        what = f"watch descriptor {watch.number} with epoll"
        if watch.pid:
            processes[watch.pid].remote.queue(
                "epoll_ctl", numbers[watch.pid], ADD, watch.number, event, what=what
            )
            return
        process = processes[next(iter(numbers or processes))]
        with _under_number(process, self._opener.open(watch.target), watch.number):
            (epoll,) = process.lend([self._opener.open(id)])
            process.remote.queue("epoll_ctl", epoll, ADD, watch.number, event, what=what)
            process.remote.queue("close", epoll)


@contextmanager
def _under_number(process: Blank, fd: int, number: int) -> Iterator[None]:
    """Gives the process a descriptor under a number for a while. What had that number steps aside."""
    remote, receiver = process.remote, process.receiver
    flags = remote.queue("fcntl", number, fcntl.F_GETFD, may_fail=True)
    aside = remote.queue("dup", number, may_fail=True)
    (lent,) = process.lend([fd])
    if lent != number:
        remote.queue("dup2", lent, number)
        remote.queue("close", lent)
    if receiver == number:
        process.receiver = aside.result
    yield
    process.receiver = receiver
    if flags.result >= 0:
        remote.queue("dup3", aside.result, number, os.O_CLOEXEC * flags.result)
    remote.queue("close", aside.result if flags.result >= 0 else number)


KIND = Kind(Epoll, EpollSaver, EpollRestorer)
