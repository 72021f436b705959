"""Recreates TCP sockets. Every connection is made anew on this machine, and no packet leaves it.

Connections come first, through listeners of our own, so that no client gets in between and no option of
the job's listeners is inherited.
"""

from __future__ import annotations

import select
import socket
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from msgspec.structs import replace

from wpp_user.errors import RestoreFailed
from wpp_user.linux.fds import readiness
from wpp_user.state.context import Restoring
from wpp_user.state.descriptors.kind import Restorer
from wpp_user.state.descriptors.sockets import options, ports, tcp_queues
from wpp_user.state.descriptors.sockets.addresses import Address, loopback
from wpp_user.state.descriptors.sockets.handle import Socket, shut_down
from wpp_user.state.descriptors.sockets.options import ON, Setup
from wpp_user.state.descriptors.sockets.tcp import Tcp

_PATIENCE = 10


def _wait(sock: Socket, event: int) -> None:
    if not readiness(sock.fileno(), event, _PATIENCE):
        raise RestoreFailed(
            "a TCP connection within this machine does not get through. "
            "Check that the loopback interface is up and that no firewall stops it."
        )


def _start_connecting(client: socket.socket, address: Address) -> None:
    target = address.plain
    if client.family != target.family:
        target = Address(f"::ffff:{target.host}", target.port)
    client.setblocking(False)
    with suppress(BlockingIOError):
        client.connect(target.raw)


def _connect(client: socket.socket, listener: socket.socket) -> socket.socket:
    """Returns the other end."""
    address = Address.of(listener.getsockname())
    _start_connecting(client, address)
    source = Address.of(client.getsockname()).plain
    while True:
        _wait(listener, select.POLLIN)
        accepted, peer = listener.accept()
        if Address.of(peer).plain == source:
            break
        ports.reset_on_close(accepted)
        accepted.close()
    _wait(client, select.POLLOUT)
    # Only a second call completes a connect that did not wait.
    _start_connecting(client, address)
    return accepted


class TcpRestorer(Restorer[Tcp]):
    def __init__(self, restoring: Restoring, records: dict[int, Tcp]) -> None:
        super().__init__(restoring, records)
        self._made: dict[int, socket.socket] = {}
        self._warn = restoring.job.warn
        self._users = Counter(record.local.port for record in records.values())

    def _in(self, *states: str) -> dict[int, Tcp]:
        return {id: record for id, record in self.records.items() if record.state in states}

    def obstacles(self) -> Iterable[str]:
        listeners = {record.local.port for record in self._in("listening").values()}
        found = []
        for record in self._in("listening", "idle", "connected", "waiting").values():
            if record.state == "listening":
                found.append(ports.obstacle(record.setup, record.local, "listen on"))
            elif record.state != "idle" and not record.local.is_here():
                found.append(
                    f"cannot connect the job to itself on {record.local} again: this machine no longer "
                    "has that address. Add it and run wpp-restore again."
                )
            elif record.local.port not in listeners:
                found.append(ports.obstacle(record.setup, record.local if record.local.port else None, "use"))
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
        ended: dict[Address, dict[int, Tcp]] = {}
        for id, record in self._in("closed", "reset").items():
            if record.deserted:
                with suppress(OSError):  # Another program has one of the ports.
                    self._make_deserted(id, record)
            if id not in self._made:
                ended.setdefault(record.local, {})[id] = record
        deserted = {id: self.records[id] for id in self._made}
        for address, records in ended.items():
            self._make_ended(address, records)
        served = {record.local.port for record in self._in("listening").values()}
        for id, record in sorted(
            self._in("connected").items(), key=lambda item: item[1].local.port not in served
        ):
            if id not in self._made:
                self._make_pair(id, record)
        for id, record in self._in("listening", "idle", "waiting").items():
            self._make_bound(id, record)
        for id, record in self._in("listening").items():
            self._listen(self._made[id], record)
        for id, record in self._in("waiting").items():
            assert record.peer
            _start_connecting(self._made[id], record.peer)
            shut_down(self._made[id], record.receiving_shut, record.sending_shut)
        for id, record in self._in("listening").items():
            self._add_strangers(record)
            self._made[id].listen(record.backlog)
        for id, record in self._in("idle").items():
            shut_down(self._made[id], record.receiving_shut, False)
        for id, record in self._in("refused").items():
            self._make_refused(id, record)
        for id, record in (
            self._in("listening", "idle", "connected", "waiting", "refused") | deserted
        ).items():
            options.apply(self._made[id], record.setup)

    def _make_bound(self, id: int, record: Tcp) -> socket.socket:
        sock = self._made[id] = options.create(record.setup)
        if record.state != "idle" or self._users[record.local.port] > 1:  # Others of the job may share it.
            options.write(sock, "SO_REUSEADDR", ON)
        if record.local.port or not record.local.is_wildcard:
            ports.bind(sock, record.local, self._warn)
        return sock

    def _listen(self, sock: socket.socket, record: Tcp) -> None:
        # Clients may come at once, and inherit the options.
        options.apply(sock, record.setup)
        options.write(sock, "SO_REUSEADDR", ON)
        sock.listen(record.backlog + record.strangers)
        if not (record.local.is_wildcard or "IP_FREEBIND" in record.setup.options or record.local.is_here()):
            self._warn(f"the job listens on {record.local}, but this machine does not have that address now.")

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
                    _start_connecting(client, address)

    def _make_pair(self, id: int, record: Tcp) -> None:
        other_id = record.other_end
        assert other_id is not None
        other = self.records[other_id]
        if other_id == id:  # Connected to itself.
            sock = self._make_bound(id, record)
            sock.connect(record.local.raw)
        else:
            with self._make_bound(id, record) as listener:
                client = self._make_bound(other_id, other)
                listener.listen()
                self._made[id] = _connect(client, listener)
        ends = {id: other_id, other_id: id}
        for receiver, sender in ends.items():
            data = self.records[receiver].unread
            if not tcp_queues.refill(self._made[sender], self._made[receiver], data):
                raise _no_room(self.records[receiver])
        for end in ends:
            shut_down(self._made[end], self.records[end].receiving_shut, self.records[end].sending_shut)

    def _make_deserted(self, id: int, record: Tcp) -> None:
        assert record.peer
        with _sharing(record.local.family) as listener, _sharing(record.peer.plain.family) as peer:
            listener.bind(record.local.raw)
            peer.bind(record.peer.plain.raw)
            listener.listen()
            # What is left of it keeps its port for only a second.
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_LINGER2, 1)
            sock = self._made[id] = _connect(peer, listener)
            if not tcp_queues.refill(peer, sock, record.unread):
                raise _no_room(record)
        _wait(sock, select.POLLRDHUP)

    def _make_ended(self, address: Address, records: dict[int, Tcp]) -> None:
        """Each is reset in the end, so that it holds no port and shows no false peer."""
        with _listener_near(address) as listener:
            family = Address.of(listener.getsockname()).plain.family
            for id, record in records.items():
                with socket.socket(family) as peer:
                    ports.reset_on_close(peer)
                    sock = self._made[id] = _connect(peer, listener)
                    if not tcp_queues.refill(peer, sock, record.unread):
                        raise _no_room(record)
                    if record.state == "closed":
                        peer.shutdown(socket.SHUT_WR)
                        _wait(sock, select.POLLRDHUP)
                _wait(sock, select.POLLHUP)
                if record.state == "closed":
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
            _start_connecting(sock, Address.of(deaf.getsockname()))
            _wait(sock, select.POLLHUP)
        if record.error_seen:
            sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)


def _sharing(family: int) -> socket.socket:
    return options.create(Setup(family, socket.SOCK_STREAM, options={"SO_REUSEADDR": ON}))


def _listener_near(address: Address) -> socket.socket:
    """At that address if it is to be had, so that getsockname stays the same."""
    listener = _sharing(address.family)
    try:
        with suppress(OSError):
            if address.is_here():
                listener.bind(address.raw)
        if not listener.getsockname()[1]:
            listener.bind(loopback(address.family).raw)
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
