"""IP sockets that carry datagrams: UDP, UDP-Lite, ping and raw."""

from __future__ import annotations

import select
import socket
import struct
from collections.abc import Iterable
from contextlib import ExitStack, suppress

import msgspec

from wpp_user.errors import RestoreFailed
from wpp_user.linux import netlink, procfs
from wpp_user.linux.fds import undelivered
from wpp_user.linux.messages import SEND
from wpp_user.state.context import Restoring
from wpp_user.state.descriptors.kind import Found, Record, Restorer, Saver
from wpp_user.state.descriptors.sockets import multicast, option_names, options, ports
from wpp_user.state.descriptors.sockets.addresses import Address, interface_index, loopback
from wpp_user.state.descriptors.sockets.datagrams import each_datagram, peeking
from wpp_user.state.descriptors.sockets.handle import (
    Borrowed,
    Socket,
    changed,
    disconnect,
    events,
    protocol_name,
    shut_down,
)
from wpp_user.state.descriptors.sockets.options import ON, Setup

_UDP = {socket.IPPROTO_UDP: "UDP", socket.IPPROTO_UDPLITE: "UDP-Lite"}
_IP_MTU, _IPV6_MTU = 14, 24
_DESTINATION = {
    socket.AF_INET: option_names.IP["IP_RECVORIGDSTADDR"],
    socket.AF_INET6: option_names.IPV6["IPV6_RECVORIGDSTADDR"],
}
_SEGMENT_SIZE = option_names.UDP["UDP_GRO"]


class Datagram(msgspec.Struct, array_like=True):
    data: bytes
    sender: Address
    destination: Address


class Udp(Record, tag="udp"):
    setup: Setup
    local: Address
    peer: Address | None = None
    queue: list[Datagram] = msgspec.field(default_factory=list)
    memberships: list[multicast.Membership] = msgspec.field(default_factory=list)
    shutdown: int = 0
    lost: bool = False  # Datagrams or errors waited that could not be read.
    multicast_interface: str = ""

    def describe(self) -> str:
        name = "raw IP" if self.setup.type == socket.SOCK_RAW else _UDP.get(self.setup.protocol, "ping")
        return f"{name} {self.local}{f' to {self.peer}' if self.peer else ''}"

    @property
    def is_bound(self) -> bool:
        return bool(self.local.port) or not self.local.is_wildcard

    @property
    def was_wildcard(self) -> bool:
        """Whether it shows that connect, not bind, has chosen its address."""
        local = self.local.plain
        if not self.peer or not local.port:
            return False
        elsewhere = (one.destination for one in self.queue if one.destination.plain.host != local.host)
        return self.peer.plain.family != local.family or any(map(Address.is_here, elsewhere))


class UdpSaver(Saver[Udp]):
    @staticmethod
    def claims(found: Found) -> bool:
        return protocol_name(found).startswith(("UDP", "PING", "RAW"))

    def capture(self, found: Found) -> Udp:
        sock = self.saving.part(Borrowed).socket(found)
        record = Udp(options.capture(found, sock), Address.of(sock.getsockname()))
        chosen, ready = record.setup.options, events(sock)
        if "SO_ZEROCOPY" in chosen:
            raise found.refuse("a datagram socket that uses MSG_ZEROCOPY")
        if options.attached_memory(sock):
            record.memberships = multicast.capture(sock)
        record.multicast_interface = multicast.chosen_interface(found.stat.st_ino)
        options.warn_of_losses(self.saving.job, record.setup, record.local)
        with suppress(OSError):
            record.peer = Address.of(sock.getpeername())
        record.shutdown = bool(ready & select.POLLRDHUP) + bool(ready & select.POLLHUP) * netlink.SEND_SHUT
        if sock.type == socket.SOCK_DGRAM and sock.proto in _UDP:
            if undelivered(sock.fileno()) and _is_composing(sock):
                raise found.refuse("a corked UDP socket with half a datagram")
            _diagnose(found, sock, record)
            # A read would use up the error, and to lose datagrams is UDP's right.
            if ready & select.POLLIN and not ready & select.POLLERR:
                record.queue, ready = _queue(sock), 0
        elif not record.peer and _has_route(sock):
            record.peer = _peer_without_port(found, sock)
        record.lost = bool(ready & select.POLLERR or (ready & select.POLLIN and not record.shutdown))
        if sock.type == socket.SOCK_RAW:  # There the port is the protocol.
            record.local = msgspec.structs.replace(record.local, port=0)
        return record


def _is_composing(sock: Socket) -> bool:
    """Port 0 is refused, unless the nothing that is sent goes on the end of a datagram that is begun."""
    try:
        sock.sendto(
            b"", SEND | socket.MSG_MORE, ("::1" if sock.family == socket.AF_INET6 else "127.0.0.1", 0)
        )
    except OSError:
        return False
    return True


def _has_route(sock: Socket) -> bool:
    six = sock.family == socket.AF_INET6
    try:
        sock.getsockopt(*((socket.IPPROTO_IPV6, _IPV6_MTU) if six else (socket.IPPROTO_IP, _IP_MTU)))
    except OSError:
        return False
    return True


def _peer_without_port(found: Found, sock: Socket) -> Address | None:
    """getpeername denies such a peer."""
    table = ("raw" if sock.type == socket.SOCK_RAW else "icmp") + "6" * (sock.family == socket.AF_INET6)
    for words in map(bytes.split, procfs.read("self", f"net/{table}").splitlines()[1:]):
        if int(words[9]) == found.stat.st_ino and int(words[3], 16) == netlink.ESTABLISHED:
            digits = words[2].partition(b":")[0]
            host = b"".join(struct.pack("I", int(digits[at : at + 8], 16)) for at in range(0, len(digits), 8))
            return Address(socket.inet_ntop(sock.family, host), 0)
    return None


def _diagnose(found: Found, sock: Socket, record: Udp) -> None:
    """Adds what no call on the socket shows: a shutdown for sending, and a peer with port 0."""
    if record.local.port and (record.peer or _has_route(sock)):
        with suppress(FileNotFoundError):  # The kernel has no udp_diag.
            for entry in netlink.inet_sockets(sock.family, sock.proto, record.local.port):
                if entry.inode == found.stat.st_ino:
                    record.shutdown = entry.shutdown
                    if not record.peer and entry.state == netlink.ESTABLISHED:
                        record.peer = Address(*entry.peer)


def _queue(sock: Socket) -> list[Datagram]:
    queue = []
    with suppress(ConnectionError), ExitStack() as undo:  # An ICMP error may arrive meanwhile.
        for family in {socket.AF_INET, sock.family}:
            undo.enter_context(changed(sock, *_DESTINATION[socket.AddressFamily(family)], 1))
        for message in each_datagram(undo.enter_context(peeking(sock))):
            control = {(level, kind): data for level, kind, data in message.control}
            sender = Address.of(message.sender).plain
            if raw := control.get(_DESTINATION[socket.AddressFamily(sender.family)]):
                destination = msgspec.structs.replace(Address.unpack(raw), interface=sender.interface)
                size = int.from_bytes(control.get(_SEGMENT_SIZE, b""), "little") or len(message.data) or 1
                for start in range(0, len(message.data) or 1, size):
                    queue.append(Datagram(message.data[start : start + size], sender, destination))
    return queue


class UdpRestorer(Restorer[Udp]):
    def __init__(self, restoring: Restoring, records: dict[int, Udp]) -> None:
        super().__init__(restoring, records)
        self._made: dict[int, socket.socket] = {}
        self._warn = restoring.job.warn

    def _may_move(self, record: Udp) -> bool:
        """A client of something outside the job, on a port that the kernel chose."""
        if not record.peer or not ports.is_ephemeral(record.local.port):
            return False
        return not any(other.local.overlaps(record.peer) for other in self.records.values())

    def obstacles(self) -> Iterable[str]:
        for record in self.records.values():
            fixed = record.is_bound and not self._may_move(record)
            if obstacle := ports.obstacle(record.setup, record.local if fixed else None, "receive on"):
                yield obstacle
            try:
                for name in record.multicast_interface, *(one.interface for one in record.memberships):
                    if name:
                        interface_index(name)
            except RestoreFailed as error:
                yield str(error)

    def recreate(self, id: int) -> int:
        if not self._made:
            self._make_all()
        return self._made[id].detach()

    def _make_all(self) -> None:
        # Until the queues are full, each shares its port with the socket that stands in for it as a sender.
        for id, record in self.records.items():
            sock = self._made[id] = self.restoring.cleanup.enter_context(options.create(record.setup))
            if record.is_bound:
                self._bind(sock, record)
        for id, record in self.records.items():
            with ExitStack() as undo:
                for other, each in self.records.items() if record.queue else ():
                    if other != id and each.local.port == record.local.port:
                        _deafen(self._made[other], undo)
                self._refill(self._made[id], record)
        for id, record in self.records.items():
            sock = self._made[id]
            options.apply(sock, record.setup)
            options.warn_of_losses(self.restoring.job, record.setup, record.local)
            if record.multicast_interface:
                multicast.choose_interface(sock, record.multicast_interface)
            for membership in record.memberships:
                multicast.join(sock, membership)
            try:
                if record.peer:
                    sock.connect(record.peer.raw)
            except OSError as error:
                self._warn(f"a datagram socket cannot be connected to {record.peer} again: {error.strerror}.")
            shut_down(sock, record.shutdown & netlink.RECEIVE_SHUT, record.shutdown & netlink.SEND_SHUT)

    def _bind(self, sock: Socket, record: Udp) -> None:
        address = record.local
        anywhere = Address("::" if sock.family == socket.AF_INET6 else "0.0.0.0", address.port)
        if record.was_wildcard:
            address = anywhere
        if self._may_move(record):
            address = address if address.is_here() else anywhere
            if ports.obstacle(record.setup, address, "use"):
                address = msgspec.structs.replace(address, port=0)
        if address.port:  # Or the kernel might choose one that is shared.
            options.write(sock, "SO_REUSEADDR", ON)
        ports.bind(sock, address, self._warn)

    def _refill(self, sock: Socket, record: Udp) -> None:
        if record.queue:
            options.set_buffer(sock, "SO_RCVBUF", options.LARGEST_BUFFER)
            if "IP_PKTINFO" in record.setup.options:  # The kernel notes that on arrival.
                options.write(sock, "IP_PKTINFO", ON)
        if sum(not _deliver(sock, datagram) for datagram in record.queue) or record.lost:
            self._warn(f"datagrams or errors that waited in the job's socket ({record.describe()}) are lost.")


def _deafen(sock: Socket, undo: ExitStack) -> None:
    """For a while it hears only port 1, and so takes nothing that is meant for another socket."""
    local = Address.of(sock.getsockname())
    only_six = sock.family == socket.AF_INET6 and options.read(sock, "IPV6_V6ONLY") == ON
    anywhere = Address("::1", 1) if only_six else loopback(sock.family, 1)
    if not sock.connect_ex((anywhere if local.is_wildcard else msgspec.structs.replace(local, port=1)).raw):
        undo.callback(options.write, sock, "SO_BINDTODEVICE", options.read(sock, "SO_BINDTODEVICE"))
        undo.callback(disconnect, sock)


def _deliver(receiver: Socket, datagram: Datagram) -> bool:
    """Sends it from its sender's address, which for another machine's takes root or IPv6."""
    sender, destination = datagram.sender, datagram.destination
    if not destination.is_here() or destination.port != receiver.getsockname()[1]:
        return False
    try:
        with socket.socket(sender.family, socket.SOCK_DGRAM, receiver.proto) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if not sender.is_here():
                way = "IP_TRANSPARENT" if sender.family == socket.AF_INET else "IP_FREEBIND"
                sock.setsockopt(*option_names.IP[way], 1)
            sock.bind(sender.raw)
            if sender == destination:  # It must not get the datagram in the receiver's place.
                sock.connect(msgspec.structs.replace(sender, port=sender.port ^ 1).raw)
            sock.sendto(datagram.data, SEND, destination.raw)
    except (OSError, RestoreFailed):
        return False
    return True
