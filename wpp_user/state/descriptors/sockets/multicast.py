"""Multicast memberships. The kernel lists them only for the machine, so a socket is asked about each."""

from __future__ import annotations

import errno
import os
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from wpp_native.process import lib
from wpp_user.linux import procfs
from wpp_user.linux.syscalls import syscall
from wpp_user.state.descriptors.sockets.addresses import interface_index
from wpp_user.state.descriptors.sockets.handle import Socket

_JOIN_GROUP, _SOURCE_FILTER = 42, 48
_STORAGE = 128  # The size of struct sockaddr_storage.
_FILTER = struct.Struct(f"I4x{_STORAGE}sII")
_EXCLUDE = 0


class Membership(msgspec.Struct, omit_defaults=True):
    group: str
    interface: str
    only: bool = False  # Whether `sources` are the only senders that it hears, or those that it does not.
    sources: list[str] = []


def _family(host: str) -> tuple[int, int, slice]:
    """With the level of its options, and the host's place in a socket address."""
    if ":" in host:
        return socket.AF_INET6, socket.IPPROTO_IPV6, slice(8, 24)
    return socket.AF_INET, socket.IPPROTO_IP, slice(4, 8)


def _packed(host: str) -> bytes:
    family, _, place = _family(host)
    address = bytearray(struct.pack("H", family).ljust(_STORAGE, b"\0"))
    address[place] = socket.inet_pton(family, host)
    return bytes(address)


def _joined_groups(family: int) -> Iterator[tuple[int, str]]:
    index = 0
    with suppress(FileNotFoundError):
        for line in procfs.read("self", "net/igmp").splitlines()[1:]:
            if line.startswith(b"\t"):
                yield index, socket.inet_ntoa(int(line.split()[0], 16).to_bytes(4, sys.byteorder))
            else:
                index = int(line.split()[0])
    if family == socket.AF_INET6:
        for words in map(bytes.split, procfs.read("self", "net/igmp6").splitlines()):
            yield int(words[0]), socket.inet_ntop(family, bytes.fromhex(words[2].decode()))


def _source_filter(sock: Socket, index: int, group: str, room: int) -> tuple[int, int, bytearray]:
    request = bytearray(_FILTER.pack(index, _packed(group), 0, room) + bytes(room * _STORAGE))
    length = bytearray(struct.pack("i", len(request)))
    syscall("getsockopt", sock.fileno(), _family(group)[1], _SOURCE_FILTER, request, length)
    *_, mode, count = _FILTER.unpack_from(request)
    return mode, count, request[_FILTER.size :]


def capture(sock: Socket) -> list[Membership]:
    memberships = []
    for index, group in _joined_groups(sock.family):
        try:
            mode, count, raw = _source_filter(sock, index, group, _source_filter(sock, index, group, 0)[1])
        except OSError as error:
            if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV):
                continue
            raise
        family, _, place = _family(group)
        sources = [socket.inet_ntop(family, bytes(raw[n * _STORAGE :][place])) for n in range(count)]
        memberships.append(Membership(group, socket.if_indextoname(index), mode != _EXCLUDE, sources))
    return memberships


def join(sock: Socket, membership: Membership) -> None:
    index, group = interface_index(membership.interface), _packed(membership.group)
    level = _family(membership.group)[1]
    sock.setsockopt(level, _JOIN_GROUP, struct.pack("I4x", index) + group)
    if sources := membership.sources:
        header = _FILTER.pack(index, group, membership.only, len(sources))
        sock.setsockopt(level, _SOURCE_FILTER, header + b"".join(map(_packed, sources)))


def chosen_interface(inode: int) -> str:
    """The one for sending over IPv4, if it was chosen by index. getsockopt gives only an address."""
    with suppress(OSError):
        if index := lib.socket_note_get(inode, lib.NOTE_MULTICAST_INTERFACE):
            return socket.if_indextoname(index)
    return ""


def choose_interface(sock: Socket, name: str) -> None:
    option, index = (socket.IPPROTO_IP, socket.IP_MULTICAST_IF), interface_index(name)
    sock.setsockopt(*option, struct.pack("4x4si", sock.getsockopt(*option, 4), index))
    lib.socket_note_set(os.fstat(sock.fileno()).st_ino, lib.NOTE_MULTICAST_INTERFACE, index)
