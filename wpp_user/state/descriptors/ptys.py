"""Pseudo-terminals whose master is in the job, and terminals that have been hung up."""

from __future__ import annotations

import fcntl
import os
import select
import stat
import struct
import termios
from collections.abc import Iterable
from contextlib import ExitStack, suppress

import msgspec

from wpp_user.errors import Unsupported
from wpp_user.linux import tty, tty_queues
from wpp_user.linux.fds import closing, readiness
from wpp_user.state.context import Blank, Job, Restoring, Saving
from wpp_user.state.descriptors.kind import Found, Holder, Kind, Record, Restorer, Saver
from wpp_user.state.descriptors.lookup import Table
from wpp_user.state.descriptors.owners import inner_group
from wpp_user.text import shown


class Pty(msgspec.Struct, omit_defaults=True):
    modes: tty.Modes
    size: bytes  # struct winsize
    permissions: tuple[int, int, int]  # The slave's mode, user and group.
    queues: tty_queues.Queues | None = None  # None if the slave has never been opened.
    locked: bool = False  # Until unlockpt().
    locked_modes: bytes = b""
    exclusive: bool = False
    packet_mode: bool = False
    session: int = 0  # That it controls.
    foreground: int = 0
    detached: list[int] = []  # Processes of that session that have no controlling terminal.


class PtyEnd(Record, tag="pty"):
    index: int | None = None  # The N of /dev/pts/N; None if it has been hung up.
    flags: int = os.O_RDWR  # For open().
    pty: Pty | None = None  # Only the master has it.

    def describe(self) -> str:
        if self.index is None:
            return "terminal that has been hung up"
        return f"{'master of ' if self.pty else ''}/dev/pts/{self.index}"


def _is_master(found: Found) -> bool:
    return found.stat.st_rdev == tty.MASTER


def _foreign(found: Found) -> str:
    return found.complaint(f"the terminal {shown(found.link)}, whose other end is outside the job")


class PtySaver(Saver[PtyEnd]):
    def __init__(self, saving: Saving) -> None:
        super().__init__(saving)
        self._masters: dict[int, tuple[Found, PtyEnd]] = {}
        self._slaves: dict[int, list[Found]] = {}

    @staticmethod
    def claims(found: Found) -> bool:
        device = found.stat.st_rdev
        is_pty = device in (tty.MASTER, tty.ALIAS) or tty.slave_index(device) is not None
        return is_pty and stat.S_ISCHR(found.stat.st_mode) and not found.flags & os.O_PATH

    @staticmethod
    def suspicions(job: Job, found: list[Found]) -> Iterable[str]:
        known = {
            None,
            *job.streams.extras.leaked_ptys,
            *(one.info.number("tty-index") for one in found if _is_master(one)),
        }
        return [
            _foreign(one)
            for one in found
            if one.stat.st_nlink and tty.slave_index(one.stat.st_rdev) not in known
        ]

    def capture(self, found: Found) -> PtyEnd:
        record = PtyEnd(flags=found.open_flags)
        if tty.has_hung_up(found.fd):
            return record
        index = tty.slave_index(tty.ask(found.fd, tty.GET_DEVICE))
        if index is None:
            raise Unsupported(_foreign(found))
        if index in self.saving.job.streams.extras.leaked_ptys:
            return record
        if not _is_master(found):
            self._slaves.setdefault(index, []).append(found)
        elif self._masters.setdefault(index, (found, record))[0] is not found:
            raise found.refuse("a pty of a second devpts file system")
        record.index = index
        return record

    def finish(self) -> None:
        if foreign := [some[0] for index, some in self._slaves.items() if index not in self._masters]:
            raise Unsupported("; ".join(map(_foreign, foreign)))
        for index, (master, record) in self._masters.items():
            record.pty = self._pty(master, index)

    def _pty(self, master: Found, index: int) -> Pty:
        fd, about = master.fd, os.stat(f"/dev/pts/{index}")
        if tty.ask(fd, termios.TIOCGETD):
            raise master.refuse("a pty with a special line discipline")
        if master.flags & os.O_ACCMODE != os.O_RDWR:
            raise master.refuse("the master of a pty, opened for one direction only")
        if readiness(fd) & select.POLLPRI:
            raise master.refuse("a pty in packet mode with a status that the program has not read yet")
        size = fcntl.ioctl(fd, termios.TIOCGWINSZ, bytes(8))
        pty = Pty(tty.modes(fd), size, (stat.S_IMODE(about.st_mode), about.st_uid, about.st_gid))
        pty.locked, pty.packet_mode = bool(tty.ask(fd, tty.GET_LOCK)), bool(tty.ask(fd, tty.GET_PACKET_MODE))
        self._add_session(pty, master)
        pty.locked_modes = tty.locked_modes(fd)
        with ExitStack() as scope:
            if pty.locked_modes:
                tty.lock_modes(fd, b"")
                scope.callback(tty.lock_modes, fd, pty.locked_modes)
            slave = self._slave(master, index, pty, scope)
            if slave is not None:
                pty.exclusive = bool(tty.ask(slave, tty.GET_EXCLUSIVE))
                for end in (fd, slave):
                    scope.callback(os.set_blocking, end, os.get_blocking(end))
                    os.set_blocking(end, False)
                scope.callback(tty.tell, fd, termios.TIOCPKT, pty.packet_mode)
                tty.tell(fd, termios.TIOCPKT, False)
                pty.queues = tty_queues.take(fd, slave, pty.modes)
                tty_queues.put(fd, slave, pty.modes, pty.queues)
        return pty

    def _slave(self, master: Found, index: int, pty: Pty, scope: ExitStack) -> int | None:
        slaves, ready = self._slaves.get(index, []), readiness(master.fd)
        for found in slaves:
            if found.flags & os.O_ACCMODE == os.O_RDWR:
                return found.fd
        if slaves or ready & select.POLLHUP:
            try:
                scope.callback(os.close, slave := tty.open_slave(master.fd))
            except OSError as error:
                raise master.refuse(f"a pty whose slave cannot be opened ({error.strerror})") from None
            return slave
        # Opening and closing the slave would hang up on the master. Without that, only an echo shows input.
        if ready & select.POLLIN or not pty.modes.local & termios.ECHO:
            raise master.refuse("a pty in use whose slave is not open in the job")
        return None

    def _add_session(self, pty: Pty, master: Found) -> None:
        try:
            session = tty.ask(master.fd, tty.GET_SESSION)
        except OSError:
            return
        members = [one for one in self.saving.processes if one.status.numbers("NSsid")[0] == session]
        if not any(one.pid == session for one in members):
            raise master.refuse("the controlling terminal of a process outside the job")
        pty.session = members[0].status.numbers("NSsid")[-1]
        pty.foreground = inner_group(self.saving, os.tcgetpgrp(master.fd)) or 0
        pty.detached = [one.inner for one in members if not one.stat[one.stat.TERMINAL]]


def correct_close_on_exec(saving: Saving) -> None:
    """TIOCGPTPEER leaves O_CLOEXEC among a description's flags, so /proc shows it for each descriptor."""
    for process in saving.processes:
        table = saving.part(Table).numbers[process.inner]
        for number, (found, closes) in table.items():
            if closes and PtySaver.claims(found) and fcntl.fcntl(found.fd, fcntl.F_GETFL) & os.O_CLOEXEC:
                table[number] = found, bool(process.remote.call("fcntl", number, fcntl.F_GETFD))


def check_controlling_terminals(saving: Saving) -> None:
    """A session may have one that no descriptor shows."""
    for process in saving.processes:
        if (device := process.stat[process.stat.TERMINAL]) and process.status.number("NSsid") != os.getsid(0):
            masters = {one.info.number("tty-index") for one in saving.part(Table).found if _is_master(one)}
            if tty.slave_index(device) not in masters:
                raise Unsupported(f"{process} has a session on a terminal whose other end is outside the job")


class PtyRestorer(Restorer[PtyEnd]):
    def __init__(self, restoring: Restoring, records: dict[int, PtyEnd]) -> None:
        super().__init__(restoring, records)
        self._ptys = {end.index: end.pty for end in records.values() if end.pty and end.index is not None}
        self._masters: dict[int, int] = {}

    def _master(self, index: int) -> int:
        if not self._masters:
            self._open_masters()
        return self._masters[index]

    def _open_masters(self) -> None:
        """The kernel gives the lowest free number, so others are held until the wanted ones have come."""
        spare: list[int] = []
        with ExitStack() as scope:
            got = -1
            while got < max(self._ptys) or len(self._masters) + len(spare) < len(self._ptys):
                scope.callback(os.close, fd := tty.open_master())
                if (got := tty.ask(fd, tty.GET_INDEX)) in self._ptys:
                    self._masters[got] = self.restoring.closing(os.dup(fd))
                else:
                    spare.append(fd)
            for index in sorted(self._ptys.keys() - self._masters.keys()):
                fd = self._masters[index] = self.restoring.closing(os.dup(spare.pop()))
                now = tty.ask(fd, tty.GET_INDEX)
                self.restoring.job.warn(
                    f"/dev/pts/{index} is taken; the job's terminal is now /dev/pts/{now}"
                )
        for index, pty in self._ptys.items():
            _set_up(self._masters[index], pty)

    def start_session(self, leader: Blank) -> None:
        for index, pty in self._ptys.items():
            if pty.session == leader.inner:
                self._control(leader, index, termios.TIOCSCTTY, 0)

    def _control(self, process: Blank, index: int, request: int, argument: int | bytes) -> None:
        """Makes an ioctl that only a process of the terminal's session can."""
        with closing(tty.open_slave(self._master(index))) as slave:
            (number,) = process.lend([slave])
        process.remote.queue("ioctl", number, request, argument, what=f"give {process} its terminal")
        process.remote.queue("close", number)
        process.remote.run()

    def recreate(self, id: int) -> int:
        record = self.records[id]
        if record.index is None:
            with closing(tty.open_master()) as master:
                tty.tell(master, tty.SET_LOCK, False)
                return tty.open_slave(master, record.flags)
        master = self._master(record.index)
        return os.dup(master) if record.pty else tty.open_slave(master, record.flags)

    def finish(self, id: int, holders: list[Holder]) -> None:
        index, pty, processes = self.records[id].index, self.records[id].pty, self.restoring.processes
        if index is None or not pty:
            return
        master = self._masters[index]
        if pty.foreground:
            self._control(processes[pty.session], index, termios.TIOCSPGRP, struct.pack("i", pty.foreground))
        for pid in pty.detached:
            # Those that were there before the session's terminal never had it.
            with suppress(OSError):
                self._control(processes[pid], index, termios.TIOCNOTTY, 0)
        if pty.exclusive:
            with closing(tty.open_slave(master)) as slave:
                fcntl.ioctl(slave, termios.TIOCEXCL)
        mode, uid, gid = pty.permissions
        path = f"/dev/pts/{tty.ask(master, tty.GET_INDEX)}"
        with suppress(PermissionError):
            os.chown(path, uid, gid)
        os.chmod(path, mode)
        if pty.locked_modes:
            tty.lock_modes(master, pty.locked_modes)
        tty.tell(master, tty.SET_LOCK, pty.locked)
        tty.tell(master, termios.TIOCPKT, pty.packet_mode)


def _set_up(master: int, pty: Pty) -> None:
    """Before it controls a session, to which it would send signals."""
    tty.tell(master, tty.SET_LOCK, False)
    tty.set_modes(master, pty.modes)
    fcntl.ioctl(master, termios.TIOCSWINSZ, pty.size)
    if pty.queues:
        with closing(tty.open_slave(master)) as slave:
            tty_queues.put(master, slave, pty.modes, pty.queues)


KIND = Kind(PtyEnd, PtySaver, PtyRestorer)
