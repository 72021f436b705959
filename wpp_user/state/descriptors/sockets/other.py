"""Netlink sockets. Those of any family that is left are refused here."""

from __future__ import annotations

import errno
import select
import socket
from collections.abc import Iterable

from wpp_user.errors import RestoreFailed
from wpp_user.linux import procfs
from wpp_user.state.context import Job
from wpp_user.state.descriptors.kind import Found, Record, Restorer, Saver
from wpp_user.state.descriptors.sockets import options
from wpp_user.state.descriptors.sockets.handle import Borrowed, events, protocol_name
from wpp_user.state.descriptors.sockets.option_names import SOL_NETLINK
from wpp_user.state.descriptors.sockets.options import Setup
from wpp_user.text import shown

_ADD_MEMBERSHIP, _LIST_MEMBERSHIPS = 1, 9
# For these the kernel keeps nothing about a socket but its address and groups, whose numbers are fixed.
_PLAIN = {
    0: "route",
    2: "user",
    4: "diagnostics",
    6: "IPsec",
    7: "SELinux",
    9: "audit",
    10: "route lookup",
    15: "uevent",
}
_GENERIC = 16


class Netlink(Record, tag="netlink"):
    setup: Setup
    port: int
    groups: list[int]
    peer: tuple[int, int] = (0, 0)

    def describe(self) -> str:
        return f"netlink socket ({_PLAIN.get(self.setup.protocol, 'generic')})"


def _fault(family: int, groups: int, unread: int) -> str | None:
    if family not in _PLAIN and (family != _GENERIC or groups):
        return f"a netlink socket of the family {family}"
    return "a netlink socket with unread messages" if unread else None


class NetlinkSaver(Saver[Netlink]):
    @staticmethod
    def claims(found: Found) -> bool:
        return bool(protocol_name(found))

    @staticmethod
    def blockers(job: Job, found: list[Found]) -> Iterable[str]:
        for one in found:
            if (name := protocol_name(one)) != "NETLINK":
                yield one.complaint(f"a socket of the protocol {shown(name)}")

    @staticmethod
    def suspicions(job: Job, found: list[Found]) -> Iterable[str]:
        by_inode = {one.stat.st_ino: one for one in found}
        for line in procfs.read("self", "net/netlink").splitlines()[1:]:
            _, family, _, groups, queued, *_, inode = line.split()
            if int(inode) in by_inode and (fault := _fault(int(family), int(groups, 16), int(queued))):
                yield by_inode[int(inode)].complaint(fault)

    def capture(self, found: Found) -> Netlink:
        sock = self.saving.part(Borrowed).socket(found)
        mask = int.from_bytes(sock.getsockopt(SOL_NETLINK, _LIST_MEMBERSHIPS, 1024), "little")
        if fault := _fault(sock.proto, mask, events(sock) & (select.POLLIN | select.POLLERR)):
            raise found.refuse(fault)
        groups = [bit + 1 for bit in range(mask.bit_length()) if mask >> bit & 1]
        return Netlink(options.capture(found, sock), sock.getsockname()[0], groups, sock.getpeername())


def _make(record: Netlink) -> socket.socket:
    sock = options.create(record.setup)
    try:
        if record.port:
            sock.bind((record.port, 0))
        for group in record.groups:
            sock.setsockopt(SOL_NETLINK, _ADD_MEMBERSHIP, group)
        if any(record.peer):
            sock.connect(record.peer)
        options.apply(sock, record.setup)
    except OSError as error:
        sock.close()
        taken = f"another program has its address, {record.port}. Stop it and run wpp-restore again"
        reason = taken if error.errno == errno.EADDRINUSE else error.strerror
        raise RestoreFailed(f"cannot make the job's {record.describe()} again: {reason}.") from None
    return sock


class NetlinkRestorer(Restorer[Netlink]):
    def obstacles(self) -> Iterable[str]:
        for record in self.records.values():
            try:
                _make(record).close()
            except RestoreFailed as error:
                yield str(error)

    def recreate(self, id: int) -> int:
        return _make(self.records[id]).detach()
