"""The Unix sockets of one restore while they are being made.

A peer that is not the job's gets a stand-in, which sends what the peer had sent, and closes.
"""

from __future__ import annotations

import socket
from collections.abc import Callable
from copy import copy

from wpp_user.errors import RestoreFailed
from wpp_user.linux import netlink
from wpp_user.state.context import Restoring
from wpp_user.state.descriptors.lookup import Opener
from wpp_user.state.descriptors.sockets import options, unix_names
from wpp_user.state.descriptors.sockets.credentials import Actors
from wpp_user.state.descriptors.sockets.handle import shut_down
from wpp_user.state.descriptors.sockets.unix import Unix
from wpp_user.state.descriptors.sockets.unix_names import Name
from wpp_user.state.descriptors.sockets.unix_queues import Message


class Sockets:
    """By ID. Stand-ins have negative IDs."""

    def __init__(self, restoring: Restoring, records: dict[int, Unix]) -> None:
        self.restoring = restoring
        self.actors = Actors(restoring)
        self.records = {id: copy(record) for id, record in records.items()}
        self.made: dict[int, socket.socket] = {}
        self.ways: dict[int, bytes | int] = {}  # To those that are bound.
        self.given: set[int] = set()  # The table closes these.
        self.later: list[Callable[[], None]] = []  # For when every description exists.
        restoring.cleanup.callback(self._close)

    def _close(self) -> None:
        for id, sock in self.made.items():
            if id in self.given:
                sock.detach()
            else:
                sock.close()

    def stand_in(self, like: Unix, address: bytes) -> int:
        """Adds the record of one, and returns its ID."""
        name = Name(address) if address else None
        id = -len(self.records)
        self.records[id] = Unix("idle", options.Setup(socket.AF_UNIX, like.setup.type), name)
        return id

    def make(self, id: int) -> None:
        record = self.records[id]
        needs_name = id >= 0 and record.needs_name
        if (
            not needs_name
            and record.name
            and record.name.file
            and unix_names.obstacle(record.name, record.setup.type)
        ):
            record.name = Name(record.name.address, record.name.inode)
        if id not in self.made:
            self.made[id] = options.create(record.setup)
        try:
            if record.name:
                self.ways[id] = unix_names.bind(self.restoring, self.made[id], record.name)
        except RestoreFailed:
            if needs_name:
                raise
            record.name = None

    def make_pair(self, id: int, other: int) -> None:
        record = self.records[id]
        self.made[id], self.made[other] = self.actors.socketpair(record.peer_credentials, record.setup.type)

    def send(self, sender: int, message: Message, way: bytes | int | None = None) -> None:
        sock, data = self.made[sender], message.data
        options.set_buffer(sock, "SO_SNDBUF", options.LARGEST_BUFFER)
        fds = [self.restoring.part(Opener).open(id) for id in message.descriptions]
        try:
            while (sent := self.actors.send(message.credentials, sock, data, fds, way)) < len(data):
                data, fds = data[sent:], []
        except BlockingIOError:
            raise RestoreFailed(
                "what waited in a Unix socket does not fit its queue. Raise net.core.wmem_max and "
                "net.unix.max_dgram_qlen to what they were, and run wpp-restore again."
            ) from None

    def settle(self, id: int) -> None:
        sock, record = self.made[id], self.records[id]
        if id < 0:
            sock.close()
        else:
            shut_down(sock, record.shutdown & netlink.RECEIVE_SHUT, record.shutdown & netlink.SEND_SHUT)
            options.apply(sock, record.setup)
