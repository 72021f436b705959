"""Recreates Unix stream and seqpacket sockets."""

from __future__ import annotations

import os
import socket
from functools import partial

from wpp_user.linux import netlink
from wpp_user.linux.messages import SEND
from wpp_user.state.descriptors.sockets import own_connects
from wpp_user.state.descriptors.sockets.credentials import UCRED, Credentials
from wpp_user.state.descriptors.sockets.unix import StandIns, Unix
from wpp_user.state.descriptors.sockets.unix_names import Name
from wpp_user.state.descriptors.sockets.unix_parts import Sockets


class Connections:
    def __init__(self, sockets: Sockets, records: dict[int, Unix]) -> None:
        self._sockets, self._actors, self._records = sockets, sockets.actors, records
        self._listeners: dict[tuple[Name | None, int], int] = {}  # By name and type.
        self._listening_as: dict[int, Credentials | None] = {}

    def make(self) -> None:
        sockets = self._sockets
        for id, record in self._records.items():
            if record.state in ("idle", "listening", "waiting"):
                sockets.make(id)
            if record.state == "listening":
                self._listeners[record.name, record.setup.type] = id
        own = list(self._listeners.values())
        for id, record in self._records.items():
            if id not in sockets.made:
                self._make_connection(id, record)
        for id in own:
            self._queue_clients(id, self._records[id])
        for id, record in self._records.items():
            if record.state in ("idle", "listening", "waiting"):
                sockets.settle(id)
        for id in set(self._listeners.values()).difference(own):
            sockets.settle(id)

    def _listener(self, id: int) -> int | None:
        """The one that accepted this socket, if that is known."""
        record = self._sockets.records[id]
        if id >= 0:
            return self._listeners.get((record.name, record.setup.type))
        for (name, type), listener in self._listeners.items():
            if name and record.name and (name.address, type) == (record.name.address, record.setup.type):
                return listener
        return None

    def _make_connection(self, id: int, record: Unix) -> None:
        sockets, records = self._sockets, self._sockets.records
        other = (
            sockets.stand_in(record, record.peer_address) if record.other_end is None else record.other_end
        )
        server, client = sorted(
            (id, other), key=lambda end: (self._listener(end) is None, not records[end].name)
        )
        listener = self._listener(server)
        if listener is None and records[server].name:
            listener = sockets.stand_in(record, b"")
            records[listener].name = records[server].name
            sockets.make(listener)
            self._listeners[records[server].name, record.setup.type] = listener
        if listener is not None and listener in sockets.ways:
            sockets.make(client)
            self._connect(client, listener, records[server].peer_credentials)
            sockets.made[server] = self._accept(listener, records[server].peer_credentials)
        else:
            sockets.make_pair(id, other)
            sockets.make(id)
        if any(message.descriptions for end in (id, other) for message in records[end].queue):
            sockets.later.append(partial(self._fill, id, other))
        else:
            self._fill(id, other)

    def _listen(self, listener: int, who: Credentials | None) -> None:
        who = who or self._sockets.records[listener].peer_credentials
        if self._listening_as.get(listener, False) != who:
            self._actors.listen(who, self._sockets.made[listener], socket.SOMAXCONN)
            self._listening_as[listener] = who

    def _connect(self, client: int, listener: int, who: Credentials | None) -> None:
        sock = self._sockets.made[client]
        self._listen(listener, self._sockets.records[client].peer_credentials)
        sock.setblocking(False)
        self._actors.connect(who, sock, self._sockets.ways[listener])

    def _accept(self, listener: int, who: Credentials | None) -> socket.socket:
        while True:
            sock = self._sockets.made[listener].accept()[0]
            ucred = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, UCRED.size)
            if UCRED.unpack(ucred)[0] == self._actors.outer_pid(who):
                return sock
            sock.close()  # A client that came too early.

    def _queue_clients(self, id: int, record: Unix) -> None:
        sockets = self._sockets
        for client in record.pending:
            if client is None:  # The program may know that it is there, and would wait in accept.
                stand_in = sockets.stand_in(record, b"")
                sockets.make(stand_in)
                self._connect(stand_in, id, None)
                sockets.settle(stand_in)
            else:
                self._connect(client, id, self._records[client].credentials)
                assert record.name
                own_connects.add(own_connects.unix_keys(record.name.address, 0)[0])
        sockets.restoring.job.part(StandIns)[os.fstat(sockets.made[id].fileno()).st_ino] = (
            record.pending.count(None)
        )
        self._actors.listen(record.peer_credentials, sockets.made[id], record.backlog)

    def _fill(self, id: int, other: int) -> None:
        sockets, record = self._sockets, self._records[id]
        peer = record.peer_credentials
        # What another user has sent must not seem to come from this one.
        trusted = other >= 0 or not peer or peer.are_attainable
        for sender, receiver in ((other, id), (id, other)):
            for message in sockets.records[receiver].queue if trusted else ():
                sockets.send(sender, message)
        # A stream that is cut in mid-flow must not look complete.
        cut = record.state == "outside" and record.setup.type == socket.SOCK_STREAM and record.queue
        if (
            record.reset
            or (cut and not record.shutdown & netlink.RECEIVE_SHUT)
            or (record.queue and not trusted)
        ):
            sockets.made[id].send(b".", SEND)  # To close with this unread is to reset.
        sockets.settle(id)
        sockets.settle(other)
