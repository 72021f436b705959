"""Who a Unix socket's peer appears to be.

The kernel notes whoever calls socketpair, listen, connect and sendmsg. So at a restore the process in
question makes the call, under the IDs that it had then. For one that is not in the job, this process does.
"""

from __future__ import annotations

import os
import socket
import struct
from collections.abc import Sequence
from typing import Any

import msgspec

from wpp_user.linux.fds import through
from wpp_user.linux.messages import SEND, queue_sendmsg, rights, unix_address
from wpp_user.linux.syscalls import SET_DUMPABLE, checked, syscall
from wpp_user.state.context import Blank, Restoring, Saving
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.descriptors.sockets.handle import Socket

UCRED = struct.Struct("iII")
_NO_ID = 0xFFFFFFFF
_SO_PEERGROUPS = 59
_MOST_GROUPS = 65536

_Call = tuple[str, tuple[Any, ...]]


class Credentials(msgspec.Struct, array_like=True, frozen=True):
    pid: int  # As the job sees it; 0 for a process that is outside the job or has ended.
    uid: int
    gid: int
    groups: tuple[int, ...] = ()

    @property
    def are_attainable(self) -> bool:
        return os.geteuid() in (0, self.uid)


class Witness:
    """Reads credentials during one save."""

    def __init__(self, saving: Saving) -> None:
        self._processes = {process.pid: process for process in saving.processes}

    def unpack(self, ucred: bytes, groups: tuple[int, ...] = ()) -> Credentials:
        pid, uid, gid = UCRED.unpack(ucred)
        return Credentials(self._processes[pid].inner if pid in self._processes else 0, uid, gid, groups)

    def of_peer(self, sock: Socket) -> Credentials | None:
        ucred = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, UCRED.size)
        if UCRED.unpack(ucred)[1] == _NO_ID:
            return None
        try:
            groups = sock.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)
        except OSError:  # More than Python's call can take.
            room, length = bytearray(4 * _MOST_GROUPS), bytearray(struct.pack("i", 4 * _MOST_GROUPS))
            syscall("getsockopt", sock.fileno(), socket.SOL_SOCKET, _SO_PEERGROUPS, room, length)
            groups = bytes(room[: struct.unpack("i", length)[0]])
        return self.unpack(ucred, tuple(memoryview(groups).cast("I")))

    def of_holder(self, found: Found) -> Credentials:
        """Of the least privileged process that has the socket."""
        holders = [self._processes[process.pid] for process, _ in found.holders or [(found.process, 0)]]
        process = max(holders, key=lambda holder: holder.status.numbers("Uid")[1] != 0)
        uid, gid = (process.status.numbers(name)[1] for name in ("Uid", "Gid"))
        return Credentials(process.inner, uid, gid, tuple(process.status.numbers("Groups")))


def _in_disguise(who: Credentials | None, call: _Call, own_files: bool) -> tuple[list[_Call], list[_Call]]:
    """The calls that lead up to and include `call`, and those that undo the disguise."""
    gid, groups = os.getegid(), tuple(os.getgroups())
    if not who or os.geteuid() != 0 or (who.uid, who.gid, who.groups) == (0, gid, groups):
        return [call], []

    def set_groups(ids: tuple[int, ...]) -> list[_Call]:
        return [("setgroups", (len(ids), struct.pack(f"{len(ids)}I", *ids)))] * (who.groups != groups)

    before = [*set_groups(who.groups), ("setresgid", (-1, who.gid, -1)), ("setresuid", (-1, who.uid, -1))]
    after: list[_Call] = [("setresuid", (-1, 0, -1)), ("setresgid", (-1, gid, -1)), *set_groups(groups)]
    access: list[_Call] = [("setfsuid", (0,))] * own_files
    return [*before, *access, call], [*after, ("prctl", (SET_DUMPABLE, 1))]


class Actors:
    """Makes calls in the name of others, during one restore."""

    def __init__(self, restoring: Restoring) -> None:
        self._restoring = restoring

    def _process(self, who: Credentials | None) -> Blank | None:
        return self._restoring.processes.get(who.pid) if who else None

    def outer_pid(self, who: Credentials | None) -> int:
        process = self._process(who)
        return process.pid if process else os.getpid()

    def _lend(self, who: Credentials | None, fds: Sequence[int]) -> list[int]:
        process = self._process(who)
        return process.lend(fds) if process else list(fds)

    def _call(
        self, who: Credentials | None, call: _Call, lent: Sequence[int], own_files: bool = True
    ) -> None:
        calls, undoing = _in_disguise(who, call, own_files)
        if not (process := self._process(who)):
            # As plain system calls they change the IDs of this thread alone.
            try:
                _call_here(calls)
            finally:
                _call_here(undoing)
            return
        for name, arguments in calls[:-1]:
            process.remote.queue(name, *arguments)
        made = process.remote.queue(call[0], *call[1], may_fail=True)
        for name, arguments in (*undoing, *(("close", (number,)) for number in lent)):
            process.remote.queue(name, *arguments)
        process.remote.run()
        checked(made.result)

    def socketpair(self, who: Credentials | None, type: int) -> tuple[socket.socket, socket.socket]:
        if process := self._process(who):
            made = process.remote.buffer(8)
            self._call(who, ("socketpair", (socket.AF_UNIX, type, 0, made)), ())
            numbers = made.unpack("ii")
            queue_sendmsg(process.remote, process.receiver, b".", b"", [rights(numbers)])
            for number in numbers:
                process.remote.queue("close", number)
            process.remote.run()
            fds = socket.recv_fds(process.sender, 1, 2, socket.MSG_CMSG_CLOEXEC)[1]
        else:
            room = bytearray(8)
            self._call(who, ("socketpair", (socket.AF_UNIX, type | socket.SOCK_CLOEXEC, 0, room)), ())
            fds = list(struct.unpack("ii", room))
        return socket.socket(fileno=fds[0]), socket.socket(fileno=fds[1])

    def listen(self, who: Credentials | None, sock: Socket, backlog: int) -> None:
        lent = self._lend(who, [sock.fileno()])
        self._call(who, ("listen", (lent[0], backlog)), lent)

    def connect(self, who: Credentials | None, sock: Socket, target: bytes | int) -> None:
        """To an address, with no more rights than `who` has; or to the socket whose file is open."""
        lent = self._lend(who, [sock.fileno(), target] if isinstance(target, int) else [sock.fileno()])
        address = unix_address(through(lent[1]) if isinstance(target, int) else target)
        self._call(who, ("connect", (lent[0], address, len(address))), lent, isinstance(target, int))

    def send(
        self, who: Credentials | None, sock: Socket, data: bytes, fds: list[int], target: bytes | int | None
    ) -> int:
        """One sendmsg, marked as coming from `who`. Returns how much was taken."""
        process = self._process(who)
        lent = self._lend(who, [sock.fileno(), *fds, *([target] if isinstance(target, int) else [])])
        address = through(lent[-1]) if isinstance(target, int) else target
        control = [rights(lent[1 : 1 + len(fds)])] * bool(fds)
        if who and who.are_attainable:
            gid = who.gid if os.geteuid() == 0 else os.getegid()
            ucred = UCRED.pack(who.pid if process else os.getpid(), who.uid, gid)
            control.append((socket.SOL_SOCKET, socket.SCM_CREDENTIALS, ucred))
        if not process:
            return sock.sendmsg([data], control, SEND, *([address] if address else []))
        call = queue_sendmsg(
            process.remote, lent[0], data, unix_address(address) if address else b"", control
        )
        for number in lent:
            process.remote.queue("close", number)
        process.remote.run()
        return checked(call.result)


def _call_here(calls: list[_Call]) -> None:
    for name, arguments in calls:
        syscall(name, *arguments)
