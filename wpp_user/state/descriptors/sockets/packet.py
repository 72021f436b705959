"""Packet sockets without a ring."""

from __future__ import annotations

import select
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress

from wpp_user.errors import RestoreFailed
from wpp_user.linux import netlink
from wpp_user.linux.syscalls import syscall
from wpp_user.state.descriptors.kind import Found, Record, Restorer, Saver
from wpp_user.state.descriptors.sockets import options
from wpp_user.state.descriptors.sockets.addresses import interface_index
from wpp_user.state.descriptors.sockets.handle import Borrowed, events, protocol_name
from wpp_user.state.descriptors.sockets.option_names import SOL_PACKET
from wpp_user.state.descriptors.sockets.options import Setup
from wpp_user.text import shown

_ADD_MEMBERSHIP, _FANOUT = 1, 18
_FANOUT_BY_PROGRAM = (6, 7)
_ADDRESS = struct.Struct("HHi12x")


class Packet(Record, tag="packet"):
    setup: Setup
    interface: str  # Empty for all.
    protocol: int  # In network order.
    memberships: list[tuple[str, int, bytes]]  # Interface, type and address; once for each time it joined.
    fanout: int | None = None
    lost: bool = False  # Packets waited.

    def describe(self) -> str:
        return f"packet socket on {shown(self.interface) or 'every interface'}"


class PacketSaver(Saver[Packet]):
    @staticmethod
    def claims(found: Found) -> bool:
        return protocol_name(found) == "PACKET"

    def capture(self, found: Found) -> Packet:
        sock, entry = self.saving.part(Borrowed).socket(found), None
        with suppress(FileNotFoundError):
            entry = netlink.packet_socket(found.stat.st_ino)
        if entry is None or sock.type not in (socket.SOCK_RAW, socket.SOCK_DGRAM):
            raise found.refuse("a packet socket of the obsolete type, or one that packet_diag does not list")
        if entry.has_ring or (entry.fanout or 0) >> 16 & 0xFF in _FANOUT_BY_PROGRAM:
            raise found.refuse("a packet socket with a ring or a fanout program")
        address = bytearray(_ADDRESS.size)
        syscall("getsockname", sock.fileno(), address, bytearray(struct.pack("i", len(address))))
        _, protocol, index = _ADDRESS.unpack(address)
        if index < 0:
            raise found.refuse("a packet socket whose interface is gone")
        memberships = [
            (socket.if_indextoname(joined), type, group)
            for joined, count, type, group in reversed(entry.memberships)
            for _ in range(count)
        ]
        interface, lost = socket.if_indextoname(index) if index else "", bool(events(sock) & select.POLLIN)
        return Packet(options.capture(found, sock), interface, protocol, memberships, entry.fanout, lost)


class PacketRestorer(Restorer[Packet]):
    def obstacles(self) -> Iterable[str]:
        for record in self.records.values():
            try:
                for name in {record.interface, *(name for name, _, _ in record.memberships)} - {""}:
                    interface_index(name)
                options.create(record.setup).close()
            except RestoreFailed as error:
                yield str(error)

    def recreate(self, id: int) -> int:
        record = self.records[id]
        with options.create(record.setup) as sock:
            # Until it has its protocol it hears nothing, so no packet gets past its filter.
            options.apply(sock, record.setup)
            index = interface_index(record.interface) if record.interface else 0
            syscall(
                "bind", sock.fileno(), _ADDRESS.pack(socket.AF_PACKET, record.protocol, index), _ADDRESS.size
            )
            for name, type, group in record.memberships:
                request = struct.pack("iHH32s", interface_index(name), type, len(group), group)
                sock.setsockopt(SOL_PACKET, _ADD_MEMBERSHIP, request)
            if record.fanout is not None:
                sock.setsockopt(SOL_PACKET, _FANOUT, struct.pack("I", record.fanout))
            if record.lost:
                self.restoring.job.warn(f"packets that waited in the job's {record.describe()} are lost.")
            return sock.detach()
