"""TCP sockets: their record and their capture."""

from __future__ import annotations

import select
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal, NamedTuple

from wpp_user.errors import Unsupported
from wpp_user.linux import netlink
from wpp_user.linux.fds import undelivered
from wpp_user.linux.netlink import (
    CLOSE,
    CLOSE_WAIT,
    CLOSING,
    FIN_WAIT1,
    FIN_WAIT2,
    LAST_ACK,
    LISTEN,
    SYN_SENT,
)
from wpp_user.state.context import Job, Saving
from wpp_user.state.descriptors.kind import Found, Record, Saver
from wpp_user.state.descriptors.sockets import options, ports, tcp_queues, tcp_unaccepted
from wpp_user.state.descriptors.sockets.addresses import Address
from wpp_user.state.descriptors.sockets.handle import Borrowed, Socket, events, protocol_name
from wpp_user.state.descriptors.sockets.options import Setup

_FIN_QUEUED = (FIN_WAIT1, CLOSING, LAST_ACK)
_SENDING_SHUT = (*_FIN_QUEUED, FIN_WAIT2)
_FIN_RECEIVED = (CLOSE_WAIT, CLOSING, LAST_ACK)
# On a connection these are the kernel's choice, or have done their work.
_TUNED = ("SO_INCOMING_CPU", "TCP_MAXSEG", "TCP_WINDOW_CLAMP", "TCP_FASTOPEN_CONNECT", "TCP_FASTOPEN_KEY")
_SO_PEERNAME = 28
_INFO = struct.Struct("B23xII36xI48xQ16xI")

State = Literal[
    "idle",  # Perhaps bound.
    "listening",
    "connected",  # To `other_end`.
    "waiting",  # For a listener of the job to accept it.
    "closed",  # After `unread` comes the end of the stream.
    "reset",  # After `unread` comes ECONNRESET.
    "refused",  # It never got through.
]


class Tcp(Record, tag="tcp"):
    state: State
    setup: Setup
    local: Address
    peer: Address | None = None
    backlog: int = 0
    strangers: int = 0  # Connections from outside that a listener has not accepted.
    other_end: int | None = None
    unread: bytes = b""
    receiving_shut: bool = False
    sending_shut: bool = False
    error_seen: bool = False  # The program knows that it was refused.
    deserted: bool = False  # It is "closed" by a peer on this machine, which may have been the job's.
    broken: bool = False  # It is "closed", and was reset afterwards: EPIPE is pending.

    def describe(self) -> str:
        return f"TCP {self.local}{f' to {self.peer}' if self.peer else ''}, {self.state}"


class _Info(NamedTuple):
    """Of struct tcp_info."""

    state: int
    unacked: int  # For a listener, the connections that wait.
    backlog: int
    round_trip: int
    bytes_acked: int
    unsent: int


def _info(sock: Socket) -> _Info:
    return _Info._make(_INFO.unpack(sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)))


class _End(NamedTuple):
    """A connection whose other end has yet to be found."""

    found: Found
    sock: Socket
    info: _Info
    record: Tcp
    peer: Address


class TcpSaver(Saver[Tcp]):
    def __init__(self, saving: Saving) -> None:
        super().__init__(saving)
        self._borrowed = saving.part(Borrowed)
        self._ends: list[_End] = []
        self._listeners: dict[int, list[Tcp]] = {}  # By port.
        self._unaccepted: list[tuple[Found, Tcp]] = []
        self._bare: dict[int, Setup] = {
            family: Setup(family, socket.SOCK_STREAM) for family in (socket.AF_INET, socket.AF_INET6)
        }

    @staticmethod
    def claims(found: Found) -> bool:
        return protocol_name(found) in ("TCP", "TCPv6", "MPTCP", "MPTCPv6")

    @staticmethod
    def blockers(job: Job, found: list[Found]) -> Iterable[str]:
        for family in (socket.AF_INET, socket.AF_INET6):
            with suppress(OSError):  # Learnt now, so that no trigger waits for it.
                options.defaults(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        return ()

    @staticmethod
    def suspicions(job: Job, found: list[Found]) -> Iterable[str]:
        return tcp_unaccepted.suspicions(job, found)

    def capture(self, found: Found) -> Tcp:
        sock = self._borrowed.socket(found)
        info = _info(sock)
        record = Tcp("idle", self._bare[sock.family], Address.of(sock.getsockname()))
        if info.state == LISTEN:
            record.state, record.backlog, record.strangers = "listening", info.backlog, info.unacked
            record.setup = _setup(found, sock, ())
            options.warn_of_losses(self.saving.job, record.setup, record.local)
            self._listeners.setdefault(record.local.port, []).append(record)
            self._unaccepted.append((found, record))
        elif info.state != CLOSE and (peer := _peer(sock)):
            record.peer = peer
            self._ends.append(_End(found, sock, info, record, peer))
        elif (ready := events(sock)) & select.POLLRDHUP and _peer(sock):
            failed = bool(ready & select.POLLERR)
            if record.local.port and not info.round_trip:
                record.state, record.error_seen = "refused", not failed
                record.setup = _setup(found, sock, _TUNED)
            else:
                record.broken = failed and tcp_queues.has_ended(sock)
                record.state = "reset" if failed and not record.broken else "closed"
                record.unread = tcp_queues.peek(sock)
                _keep_options(found, sock, record)
        else:
            record.setup = _setup(found, sock, ("SO_INCOMING_CPU",))
            record.receiving_shut = bool(ready & select.POLLRDHUP)
        return record

    def finish(self) -> None:
        by_address = {(end.record.local.plain, end.peer.plain): end for end in self._ends}
        inside = []
        idle = {port for port, some in self._listeners.items() if not any(one.strangers for one in some)}
        for end in self._ends:
            other = by_address.get((end.peer.plain, end.record.local.plain))
            if other and SYN_SENT not in (end.info.state, other.info.state):
                inside.append((end, other))
            elif end.peer.port in self._listeners and self._is_waiting(end):
                _capture_own(end, "waiting")
            else:
                _capture_outside(end)
        for found, record in self._unaccepted:
            if record.strangers and tcp_unaccepted.hides_data(self.saving.job, record.local, {0}):
                raise found.refuse(tcp_unaccepted.complaint())
        idle -= {end.peer.port for end in self._ends if end.record.state == "waiting"}
        tcp_unaccepted.note_none_queued(self.saving.job, idle)
        # Receiving changes a socket's state and buffers, so those of both ends are noted first.
        for end, other in inside:
            _capture_own(end, "connected")
            end.record.other_end = other.found.id
            end.record.receiving_shut &= other.info.state not in _SENDING_SHUT
        for end, other in inside:
            _capture_stream(other, end)
        self.saving.before_kill.append(self._free_ports)

    def _is_waiting(self, end: _End) -> bool:
        listeners = [one for one in self._listeners[end.peer.port] if one.local.overlaps(end.peer)]
        if not listeners or not end.peer.is_here():
            return False
        if end.info.state == SYN_SENT:
            return True
        other = netlink.tcp_socket(end.peer.endpoint, end.record.local.endpoint)
        if not other or other.inode or other.state not in (netlink.ESTABLISHED, netlink.SYN_RECV, CLOSE_WAIT):
            return False
        # The SYN and the FIN count as a byte each.
        if end.info.bytes_acked + undelivered(end.sock.fileno()) > 1 + (end.info.state in _SENDING_SHUT):
            raise end.found.refuse(
                f"a TCP connection that has sent data which the job has yet to accept on {end.peer}"
            )
        listener = max(listeners, key=lambda one: one.strangers)
        listener.strangers = max(listener.strangers - 1, 0)
        return True

    def _free_ports(self) -> None:
        """Keeps what the kernel remembers of the job's connections out of the way of a restore."""
        for end in self._ends:
            if end.record.state in ("connected", "waiting") or end.record.deserted:
                ports.reset_on_close(end.sock)
            else:  # It is closed in good order, so that its peer gets all that the job has sent.
                end.sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)


def _peer(sock: Socket) -> Address | None:
    """Unlike getpeername, SO_PEERNAME also answers while the socket connects."""
    with suppress(OSError):
        return Address.of(sock.getpeername())
    with suppress(OSError):
        size = 28 if sock.family == socket.AF_INET6 else 16
        return Address.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_PEERNAME, size))
    return None


def _setup(found: Found, sock: Socket, ignoring: tuple[str, ...]) -> Setup:
    setup = options.capture(found, sock, ignoring)
    if not setup.filter and options.attached_memory(sock):
        with socket.socket(sock.family, sock.type, sock.proto) as new:
            if not options.attached_memory(new):
                raise found.refuse("a TCP socket with MD5 or TCP-AO keys")
    return setup


def _capture_own(end: _End, state: State) -> None:
    record, ready = end.record, events(end.sock)
    if end.sock.proto != socket.IPPROTO_TCP:
        raise end.found.refuse("a Multipath TCP connection within the job")
    record.state, record.setup = state, _setup(end.found, end.sock, _TUNED)
    record.sending_shut = end.info.state in _SENDING_SHUT
    record.receiving_shut = bool(ready & select.POLLRDHUP)
    chosen = record.setup.options
    if "SO_ZEROCOPY" in chosen or ready & select.POLLERR:
        raise end.found.refuse("a TCP connection that uses MSG_ZEROCOPY or has a queue of errors")
    options.forget_tuned_buffers(record.setup)


def _capture_stream(sender: _End, receiver: _End) -> None:
    data = tcp_queues.whole_stream(sender.sock, receiver.sock, sender.record.sending_shut)
    if data is None:
        raise sender.found.refuse(
            "a TCP connection with more unsent data than its receiver can be made to hold "
            "(raise the last number of net.ipv4.tcp_rmem)"
        )
    if events(receiver.sock) & select.POLLPRI or tcp_queues.has_urgent_mark(receiver.sock):
        raise receiver.found.refuse("a TCP connection with urgent data")
    receiver.record.unread = data


def _capture_outside(end: _End) -> None:
    record, info = end.record, end.info
    if info.state == SYN_SENT:
        record.state = "refused"
        return
    record.unread = tcp_queues.peek(end.sock)
    whole = info.state in _FIN_RECEIVED
    deserted = bool(whole or record.unread) and _is_deserted(end)
    if deserted and not whole:
        whole = tcp_queues.pull(end.sock, lambda: _info(end.sock).state in (*_FIN_RECEIVED, CLOSE))
        record.unread = tcp_queues.peek(end.sock)
    # A stream that is cut in mid-flow must not look complete.
    record.state = "closed" if whole or not (record.unread or info.unsent) else "reset"
    if deserted and _info(end.sock).state == CLOSE_WAIT and end.sock.proto == socket.IPPROTO_TCP:
        record.deserted = _keep_options(end.found, end.sock, record)


def _keep_options(found: Found, sock: Socket, record: Tcp) -> bool:
    """Where that fails, it comes back as any connection to the outside does."""
    with suppress(Unsupported):
        record.setup = _setup(found, sock, _TUNED)
        options.forget_tuned_buffers(record.setup)
        return True
    return False


def _is_deserted(end: _End) -> bool:
    """Whether its peer was on this machine and is closed. The rest of the stream may still wait there."""
    if not tcp_unaccepted.is_near(end.record.local, end.peer):
        return False
    other = netlink.tcp_socket(end.peer.endpoint, end.record.local.endpoint)
    if other is None:
        return end.info.state in _FIN_RECEIVED
    return not other.inode and other.state in (*_SENDING_SHUT, netlink.TIME_WAIT)
