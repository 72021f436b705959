"""Recreates TCP sockets. Every connection is made anew on this machine, and no packet leaves it.

Connections come first, through listeners of our own, so that no client gets in between and no option of
the job's listeners is inherited.
"""

from __future__ import annotations

import select
import socket
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack, suppress

from msgspec.structs import replace

from wpp_user.errors import RestoreFailed
from wpp_user.state.context import Restoring
from wpp_user.state.descriptors.kind import Restorer
from wpp_user.state.descriptors.sockets import options, own_connects, ports, tcp_queues
from wpp_user.state.descriptors.sockets.addresses import Address, loopback
from wpp_user.state.descriptors.sockets.handle import shut_down
from wpp_user.state.descriptors.sockets.options import OFF, ON, Setup
from wpp_user.state.descriptors.sockets.tcp import Tcp
from wpp_user.state.descriptors.sockets.tcp_connections import (
    accept,
    connect,
    preferring,
    start_connecting,
    start_connecting_from,
    wait,
)


class TcpRestorer(Restorer[Tcp]):
    def __init__(self, restoring: Restoring, records: dict[int, Tcp]) -> None:
        super().__init__(restoring, records)
        self._made: dict[int, socket.socket] = {}
        self._warn = restoring.job.warn
        self._users = Counter(record.local.port for record in records.values())
        self._served = Counter(record.local.port for record in self._in("listening").values())
        # A program may have cleared SO_REUSEPORT on some of the sockets that it once needed it for.
        self._shared = {one.local.port for one in records.values() if "SO_REUSEPORT" in one.setup.options}
        self._shared.update(port for port, count in self._served.items() if count > 1)

    def _in(self, *states: str) -> dict[int, Tcp]:
        return {id: record for id, record in self.records.items() if record.state in states}

    def obstacles(self) -> Iterable[str]:
        found = []
        for record in self._in("listening", "idle", "connected", "waiting").values():
            if record.state == "listening":
                found.append(ports.obstacle(record.setup, record.local, "listen on"))
            elif record.state != "idle" and not record.local.is_here():
                found.append(
                    f"cannot connect the job to itself on {record.local} again: this machine no longer "
                    "has that address. Add it and run wpp-restore again."
                )
            elif record.local.port not in self._served:
                # A client may be able to share its port.
                fixed = record.local.port and (
                    record.state == "idle" or not ports.is_ephemeral(record.local.port)
                )
                found.append(ports.obstacle(record.setup, record.local if fixed else None, "use"))
        return [obstacle for obstacle in dict.fromkeys(found) if obstacle]

    def recreate(self, id: int) -> int:
        if not self._made:
            self.restoring.cleanup.callback(self._close_rest)
            self._make_all()
        return self._made[id].detach()

    def _close_rest(self) -> None:
        for sock in self._made.values():
            sock.close()

    def _make_all(self) -> None:
        # If the listeners must wait for their ports, the ended connections get theirs back too.
        for id, record in self._in("listening").items():
            self._make_bound(id, record).close()
            del self._made[id]
        ended: dict[Address, dict[int, Tcp]] = {}
        for id, record in self._in("closed", "reset").items():
            if record.deserted:
                with suppress(OSError):  # Another program has one of the ports.
                    self._make_deserted(id, record)
            if id not in self._made:
                ended.setdefault(record.local, {})[id] = record
        for address, records in ended.items():
            self._make_ended(address, records)
        for id in self._in("connected"):
            if id not in self._made:
                self._make_pair(id)
        for id, record in self._in("listening", "idle").items():
            self._make_bound(id, record)
        self._start_listeners()
        for id, record in self._in("idle").items():
            shut_down(self._made[id], record.receiving_shut, False)
        for id, record in self._in("refused").items():
            self._make_refused(id, record)
        for id, record in self.records.items():
            if record.state not in ("closed", "reset") or record.deserted:
                options.apply(self._made[id], record.setup)
            elif record.setup.options:
                with suppress(RestoreFailed):  # It has ended, so they hardly matter.
                    options.apply(self._made[id], record.setup)
            else:
                for name in "SO_REUSEADDR", "SO_REUSEPORT":
                    options.write(self._made[id], name, OFF)

    def _start_listeners(self) -> None:
        listeners, clients = self._in("listening"), self._in("waiting")
        for id, record in clients.items():
            # Once a listener has the port, nothing can be bound to it.
            if record.local.port in self._served:
                self._make_bound(id, record)
        for id, record in listeners.items():
            self._listen(self._made[id], record)
        for id, record in listeners.items():
            options.apply(self._made[id], record.setup)
        for id, record in clients.items():
            self._make_waiting(id, record)
        for id, record in listeners.items():
            self._add_strangers(record)
            self._made[id].listen(record.backlog)

    def _share(self, sock: socket.socket, port: int) -> None:
        options.write(sock, "SO_REUSEADDR", ON)
        if port in self._shared:
            options.write(sock, "SO_REUSEPORT", ON)

    def _make_bound(self, id: int, record: Tcp) -> socket.socket:
        sock = self._made[id] = options.create(record.setup)
        # Others of the job may share the port.
        if record.state != "idle" or self._users[record.local.port] > 1:
            self._share(sock, record.local.port)
        if record.local.port or not record.local.is_wildcard:
            ports.bind(sock, record.local, self._warn)
        return sock

    def _listen(self, sock: socket.socket, record: Tcp) -> None:
        # Clients may come at once, and inherit the options.
        options.apply(sock, record.setup)
        self._share(sock, record.local.port)
        ports.listen(sock, record.backlog + record.strangers, self._warn)
        options.warn_of_losses(self.restoring.job, record.setup, record.local)
        if not (record.local.is_wildcard or "IP_FREEBIND" in record.setup.options or record.local.is_here()):
            self._warn(f"the job listens on {record.local}, but this machine does not have that address now.")

    def _start_client(self, id: int, address: Address) -> socket.socket:
        record = self.records[id]
        if id not in self._made:
            sock = self._made[id] = options.create(record.setup)
            self._share(sock, record.local.port)
            if start_connecting_from(sock, record.local, address):
                return sock
            sock.close()
            self._make_bound(id, record)
        start_connecting(self._made[id], address)
        return self._made[id]

    def _make_waiting(self, id: int, record: Tcp) -> None:
        assert record.peer
        own_connects.add_inet(record.peer)
        with ExitStack() as scope:
            for listener, each in self._in("listening").items():
                if each.local.overlaps(record.peer):
                    scope.enter_context(preferring(self._made[listener]))
            sock = self._start_client(id, record.peer)
        shut_down(sock, record.receiving_shut, record.sending_shut)

    def _add_strangers(self, record: Tcp) -> None:
        """The program may know that they are there, and would wait in accept."""
        address = record.local
        if address.is_wildcard:
            only_six = "IPV6_V6ONLY" in record.setup.options
            address = Address("::1", address.port) if only_six else loopback(socket.AF_INET, address.port)
        # Where a port is shared, the connection might reach another program.
        if record.strangers and "SO_REUSEPORT" not in record.setup.options and address.is_here():
            for _ in range(record.strangers):
                with suppress(OSError), socket.socket(address.plain.family) as client:
                    start_connecting(client, address)

    def _is_server(self, end: Tcp, other: Tcp) -> bool:
        """Which end had accepted is not known. That one needs its port more to itself."""
        for port, answer in ((end.local.port, True), (other.local.port, False)):
            if port in self._served or not ports.is_ephemeral(port):
                return answer
        return ports.is_free(end.local)

    def _make_pair(self, id: int) -> None:
        other_id = self.records[id].other_end
        assert other_id is not None
        if other_id == id:  # Connected to itself.
            self._make_bound(id, self.records[id]).connect(self.records[id].local.raw)
        else:
            if not self._is_server(self.records[id], self.records[other_id]):
                id, other_id = other_id, id
            server, client = self.records[id], self.records[other_id]
            with self._make_bound(id, server) as listener:
                if client.local.port == server.local.port:
                    self._make_bound(other_id, client)
                ports.listen(listener, socket.SOMAXCONN, self._warn)
                with preferring(listener):
                    self._start_client(other_id, server.local)
                self._made[id] = accept(self._made[other_id], listener)
        ends = {id: other_id, other_id: id}
        for receiver, sender in ends.items():
            data = self.records[receiver].unread
            if not tcp_queues.refill(self._made[sender], self._made[receiver], data):
                raise _no_room(self.records[receiver])
        for end in ends:
            shut_down(self._made[end], self.records[end].receiving_shut, self.records[end].sending_shut)

    def _make_deserted(self, id: int, record: Tcp) -> None:
        assert record.peer
        with self._stand_in(record.local) as listener, self._stand_in(record.peer.plain) as peer:
            ports.bind_at_once(listener, record.local)
            ports.bind_at_once(peer, record.peer.plain)
            listener.listen()
            # What is left of it keeps its port for only a second.
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_LINGER2, 1)
            sock = self._made[id] = connect(peer, listener)
            if not tcp_queues.refill(peer, sock, record.unread):
                raise _no_room(record)
        wait(sock, select.POLLRDHUP)

    def _make_ended(self, address: Address, records: dict[int, Tcp]) -> None:
        """Each is reset in the end, so that it holds no port and shows no false peer."""
        with self._listener_near(address) as listener:
            family = Address.of(listener.getsockname()).plain.family
            for id, record in records.items():
                with socket.socket(family) as peer:
                    ports.reset_on_close(peer)
                    sock = self._made[id] = connect(peer, listener)
                    if not tcp_queues.refill(peer, sock, record.unread):
                        raise _no_room(record)
                    if record.state == "closed":
                        peer.shutdown(socket.SHUT_WR)
                        wait(sock, select.POLLRDHUP)
                wait(sock, select.POLLHUP)
                if record.state == "closed" and not record.broken:
                    sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

    def _make_refused(self, id: int, record: Tcp) -> None:
        # Bound to its device, it could not reach the port that refuses it.
        unbound = {name: value for name, value in record.setup.options.items() if name != "SO_BINDTODEVICE"}
        sock = self._made[id] = options.create(replace(record.setup, options=unbound))
        if record.local.is_loopback and not ports.is_ephemeral(record.local.port):
            with suppress(OSError):
                sock.bind(record.local.raw)
        only_six = "IPV6_V6ONLY" in record.setup.options or sock.getsockname()[0] == "::1"
        nobody = Address("::1", 0) if only_six else loopback(socket.AF_INET)
        with socket.socket(nobody.family) as deaf:
            deaf.bind(nobody.raw)
            start_connecting(sock, Address.of(deaf.getsockname()))
            wait(sock, select.POLLHUP)
        if record.error_seen:
            sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

    def _stand_in(self, address: Address) -> socket.socket:
        """It shares the port with what is left of the job's old connections, but with no other program."""
        sock = options.create(Setup(address.family, socket.SOCK_STREAM, options={"SO_REUSEADDR": ON}))
        if address.port in self._shared and not ports.has_listener(address):
            self._share(sock, address.port)
        return sock

    def _listener_near(self, address: Address) -> socket.socket:
        """At that address if it is to be had, so that getsockname stays the same."""
        for choice in filter(Address.is_here, (address, replace(address, port=0))):
            with suppress(OSError):
                return self._listener_at(choice)
        return self._listener_at(loopback(address.family))

    def _listener_at(self, address: Address) -> socket.socket:
        listener = self._stand_in(address)
        try:
            ports.bind_at_once(listener, address)
            listener.listen()
        except BaseException:
            listener.close()
            raise
        return listener


def _no_room(record: Tcp) -> RestoreFailed:
    return RestoreFailed(
        f"the {len(record.unread)} unread bytes of the TCP connection on {record.local} do not fit its "
        "buffer. Raise the last number of net.ipv4.tcp_rmem and run wpp-restore again."
    )
