"""Recreates Unix datagram sockets."""

from __future__ import annotations

from wpp_user.state.descriptors.sockets.handle import disconnect
from wpp_user.state.descriptors.sockets.unix import Unix
from wpp_user.state.descriptors.sockets.unix_parts import Sockets
from wpp_user.text import shown


class Datagrams:
    """A connected socket takes datagrams and connections only from its peer, which decides the order."""

    def __init__(self, sockets: Sockets, records: dict[int, Unix]) -> None:
        self._sockets, self._records = sockets, records
        self._peers: dict[int, int] = {}
        self._paired: dict[int, int] = {}
        self._senders: dict[bytes, int] = {}
        self._clients: dict[int, list[int]] = {}

    def make(self) -> None:
        sockets, records = self._sockets, self._records
        for id, record in records.items():
            other = record.other_end
            if other is not None:
                self._peers[id] = other
                self._clients.setdefault(other, []).append(id)
            # Only a pair has credentials, and only in a pair can a peer have no name.
            if record.state == "idle" or not record.peer_credentials or id in sockets.made:
                continue
            if other is None and not record.peer_address:
                other = self._peers[id] = sockets.stand_in(record, b"")
            elif other is None or (records[other].name and records[other].other_end != id):
                continue
            if other not in sockets.made and other != id:
                sockets.make_pair(id, other)
                self._paired |= {id: other, other: id}
        for id, record in records.items():
            sockets.make(id)
            if record.name and (record.name.file or record.name.address not in self._senders):
                self._senders[record.name.address] = id
        sockets.later.append(self._finish)

    def _finish(self) -> None:
        sockets, records = self._sockets, self._records
        for id in self._paired:
            if id >= 0 and id not in self._peers and records[id].state == "idle":
                disconnect(sockets.made[id])
        # A peer may queue more than others, so what is all from the peer is sent once connected.
        from_peer = {id for id in self._peers if self._is_all_from_peer(id)}
        for id in records.keys() - from_peer:
            self._fill(id)
        done: set[int] = set()
        for id in records:
            self._connect(id, done)
        for id in from_peer:
            self._fill(id)
        for id in {*records, *self._peers.values(), *self._senders.values()}:
            sockets.settle(id)

    def _is_all_from_peer(self, id: int) -> bool:
        address = self._records[id].peer_address
        return all(message.sender == address for message in self._records[id].queue)

    def _sender(self, like: Unix, address: bytes) -> int:
        if address not in self._senders:
            self._senders[address] = self._sockets.stand_in(like, address)
            self._sockets.make(self._senders[address])
        return self._senders[address]

    def _fill(self, id: int) -> None:
        record, peer = self._records[id], self._peers.get(id)
        for message in record.queue:
            if id in self._paired and id not in self._sockets.ways:
                self._sockets.send(self._paired[id], message)
            elif peer is not None and message.sender == record.peer_address:
                self._sockets.send(peer, message, self._sockets.ways[id])
            else:
                self._sockets.send(self._sender(record, message.sender), message, self._sockets.ways[id])

    def _connect(self, id: int, done: set[int]) -> None:
        if id in done:
            return
        done.add(id)
        for client in self._clients.get(id, ()):
            self._connect(client, done)
        sockets, record, peer = self._sockets, self._records[id], self._peers.get(id)
        if record.state == "idle" or (peer is not None and self._paired.get(id) == peer):
            return
        if record.state == "outside" and record.peer_address.startswith((b"/", b"\0")):
            try:
                sockets.actors.connect(record.credentials, sockets.made[id], record.peer_address)
                return
            except OSError as error:
                address = shown(record.peer_address.replace(b"\0", b"@", 1))
                sockets.restoring.job.warn(f"cannot connect a socket to {address} again: {error.strerror}.")
        if peer is None:
            peer = self._senders.get(record.peer_address, 0)
            if peer >= 0:
                peer = sockets.stand_in(record, record.peer_address)
                sockets.make(peer)
            self._peers[id] = peer
            if peer not in sockets.ways:
                sockets.made[peer].bind(b"")
                sockets.ways[peer] = sockets.made[peer].getsockname()
        sockets.actors.connect(None, sockets.made[id], sockets.ways[peer])
