"""Unix sockets: their record and their capture."""

from __future__ import annotations

import os
import select
import socket
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

import msgspec

from wpp_user.linux import netlink
from wpp_user.linux.fds import undelivered
from wpp_user.state.context import Job, Saving
from wpp_user.state.descriptors.kind import Found, Record, Saver
from wpp_user.state.descriptors.sockets import options, own_connects, unix_queues
from wpp_user.state.descriptors.sockets.credentials import Credentials, Witness
from wpp_user.state.descriptors.sockets.handle import Borrowed, Socket, events, protocol_name
from wpp_user.state.descriptors.sockets.options import Setup
from wpp_user.state.descriptors.sockets.own_connects import Key, OwnConnects
from wpp_user.state.descriptors.sockets.unix_names import Locator, Name
from wpp_user.state.descriptors.sockets.unix_queues import Message

# To find one socket the kernel searches its whole table, so with more than these it lists them all.
_MOST_SINGLE_LOOKUPS = 8
_TYPES = {socket.SOCK_STREAM: "stream", socket.SOCK_DGRAM: "datagram", socket.SOCK_SEQPACKET: "seqpacket"}
_SENT_EARLY = "a connection that has sent data which the job has yet to accept"

State = Literal[
    "idle",  # Perhaps bound.
    "listening",
    "connected",  # To `other_end`.
    "waiting",  # For a listener of the job to accept it.
    "outside",  # Connected to a socket that is not the job's.
    "closed",  # Its peer is gone.
]


class Unix(Record, tag="unix"):
    state: State
    setup: Setup
    name: Name | None = None
    other_end: int | None = None
    peer_address: bytes = b""
    peer_credentials: Credentials | None = None  # Those of a listener are its own.
    credentials: Credentials | None = None  # Under which it is connected again, where no peer shows them.
    backlog: int = 0
    pending: list[int | None] = msgspec.field(default_factory=list)  # None for a client from outside.
    queue: list[Message] = msgspec.field(default_factory=list)
    shutdown: int = 0
    reset: bool = False  # ECONNRESET is pending.

    @property
    def needs_name(self) -> bool:
        """A connection may have its name from a listener outside the job, and works without."""
        return self.setup.type == socket.SOCK_DGRAM or self.state in ("idle", "listening")

    def describe(self) -> str:
        kind = _TYPES.get(socket.SocketKind(self.setup.type))
        return f"Unix {kind} socket{f' {self.name}' if self.name else ''}, {self.state}"


class StandIns(dict[int, int]):
    """By listener's inode, how many closed connections a restore has queued in place of outside clients."""

    def __init__(self, job: Job) -> None:
        super().__init__()


def _may_hide_data(job: Job, listener: netlink.UnixSocket) -> bool:
    """A client that has left may have been the job's, and nothing shows what it has sent."""
    has_closed = listener.pending.count(0) > job.part(StandIns).get(listener.inode, 0)
    keys = own_connects.unix_keys(listener.address, listener.file)
    return has_closed and job.part(OwnConnects).may_be_queued(keys)


def _keys_by_queue(listeners: list[netlink.UnixSocket]) -> tuple[set[Key], set[Key]]:
    """Those of the listeners whose queue is empty, and those of the others."""
    empty: set[Key] = set()
    used: set[Key] = set()
    for entry in listeners:
        (used if entry.pending else empty).update(own_connects.unix_keys(entry.address, entry.file))
    return empty, used


def _client_left() -> str:
    return f"a Unix socket that has yet to accept a connection whose client has left, {own_connects.doubt()}"


class UnixSaver(Saver[Unix]):
    def __init__(self, saving: Saving) -> None:
        super().__init__(saving)
        self._listed: dict[int, netlink.UnixSocket] = {}
        self._names: dict[tuple[bytes, int], Name] = {}
        self._captured: dict[int, tuple[Found, Socket, netlink.UnixSocket, Unix]] = {}  # By inode.

    @staticmethod
    def claims(found: Found) -> bool:
        return protocol_name(found).startswith("UNIX")

    @staticmethod
    def suspicions(job: Job, found: list[Found]) -> Iterable[str]:
        own = {one.stat.st_ino: one for one in found}
        listeners = [entry for entry in netlink.unix_sockets(states=netlink.LISTENERS) if entry.inode in own]
        job.part(OwnConnects).note_queues(*_keys_by_queue(listeners))
        for entry in listeners:
            if _may_hide_data(job, entry):
                yield own[entry.inode].complaint(_client_left())
            for inode in own.keys() & entry.pending:
                if netlink.unix_sockets(inode)[0].backlog:
                    yield own[inode].complaint(_SENT_EARLY)

    def _diagnose(self, found: Found) -> netlink.UnixSocket:
        try:
            if len(self._captured) == _MOST_SINGLE_LOOKUPS:
                self._listed = {entry.inode: entry for entry in netlink.unix_sockets()}
            return self._listed.get(found.stat.st_ino) or netlink.unix_sockets(found.stat.st_ino)[0]
        except FileNotFoundError:
            raise found.refuse(
                "a Unix socket that the kernel does not list (it lacks the unix_diag module, "
                "or the socket is of another network namespace)"
            ) from None

    def capture(self, found: Found) -> Unix:
        sock, witness = self.saving.part(Borrowed).socket(found), self.saving.part(Witness)
        entry = self._diagnose(found)
        record = Unix("idle", options.capture(found, sock), peer_credentials=witness.of_peer(sock))
        self._captured[entry.inode] = found, sock, entry, record
        record.shutdown = entry.shutdown
        if address := os.fsencode(sock.getsockname()):
            if (address, entry.file) not in self._names:
                self._names[address, entry.file] = self.saving.job.part(Locator).name(
                    found, sock, address, entry.file
                )
            record.name = self._names[address, entry.file]
        if entry.state == netlink.LISTEN:
            record.state, record.backlog = "listening", entry.backlog
            return record
        with suppress(OSError):
            record.peer_address = os.fsencode(sock.getpeername())
            record.state = "closed"
        ready = events(sock)
        record.reset = bool(ready & select.POLLERR)
        record.queue = unix_queues.capture(self.saving, found, sock, ready)
        return record

    def finish(self) -> None:
        for found, _, entry, record in self._captured.values():
            if entry.peer in self._captured:
                record.state, record.other_end = "connected", self._captured[entry.peer][0].id
            elif entry.peer:
                record.state = "outside"
                if record.setup.type == socket.SOCK_DGRAM:
                    record.credentials = self.saving.part(Witness).of_holder(found)
        for found, _, entry, record in self._captured.values():
            if entry.pending:
                self._check_closed_clients(found, entry)
                record.pending = [self._client(inode, record) for inode in entry.pending]
        listeners = [entry for _, _, entry, _ in self._captured.values() if entry.state == netlink.LISTEN]
        empty, used = _keys_by_queue(listeners)
        self.saving.job.part(OwnConnects).note_none_queued(empty - used)

    def _check_closed_clients(self, found: Found, entry: netlink.UnixSocket) -> None:
        if _may_hide_data(self.saving.job, entry):
            raise found.refuse(_client_left())
        stand_ins = self.saving.job.part(StandIns)
        stand_ins[entry.inode] = min(stand_ins.get(entry.inode, 0), entry.pending.count(0))

    def _client(self, inode: int, listener: Unix) -> int | None:
        if inode not in self._captured:
            return None
        found, sock, _, record = self._captured[inode]
        if undelivered(sock.fileno()):
            raise found.refuse(f"{_SENT_EARLY} on {listener.name}")
        record.state, record.credentials = "waiting", self.saving.part(Witness).of_holder(found)
        return found.id
