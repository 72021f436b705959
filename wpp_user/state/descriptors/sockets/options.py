"""What every socket has: a family, type and protocol, an owner, options and a filter."""

from __future__ import annotations

import errno
import os
import socket
import struct
from contextlib import suppress
from functools import cache

import msgspec

from wpp_native.process import ffi, lib
from wpp_user.errors import RestoreFailed
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Job
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.descriptors.sockets import option_names as names
from wpp_user.state.descriptors.sockets.addresses import Address
from wpp_user.state.descriptors.sockets.handle import Socket
from wpp_user.text import shown

_SO_FILTER, _SO_MEMINFO = 26, 55
_INSTRUCTION = 8
FORCED = {"SO_SNDBUF": 32, "SO_RCVBUF": 33}
_ORDER = {name: place for place, name in enumerate(names.EVERY)}
LARGEST_BUFFER = 1 << 29
OFF, ON = struct.pack("i", 0), struct.pack("i", 1)


class Setup(msgspec.Struct, omit_defaults=True):
    family: int
    type: int
    protocol: int = 0
    options: dict[str, bytes] = {}  # Those that a new socket has otherwise, as getsockopt gives them.
    filter: bytes = b""  # Classic BPF.
    owner: tuple[int, int] | None = None  # Unless it is the job's user.
    had_reuseport_program: bool = False  # No call reads one back.


def read(sock: Socket, name: str) -> bytes:
    return sock.getsockopt(*names.EVERY[name], names.SIZES.get(name, 4))


@cache
def defaults(family: int, type: int, protocol: int) -> list[tuple[str, int, int, int, bytes]]:
    """Each option that this kernel has for such a socket: name, level, number, size and first value."""
    found = []
    with socket.socket(family, type, protocol) as new:
        for name, (level, number) in names.for_socket(family, type).items():
            with suppress(OSError):
                found.append((name, level, number, names.SIZES.get(name, 4), read(new, name)))
    return found


def attached_memory(sock: Socket) -> int:
    """Filters, keys and multicast memberships are charged to this, so most sockets need no closer look."""
    charged: int = struct.unpack("24xI", sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 28))[0]
    return charged


def capture(found: Found, sock: Socket, ignoring: tuple[str, ...] = ("SO_INCOMING_CPU",)) -> Setup:
    """`ignoring` names options that traffic changes, so that their values are not the program's choice."""
    options, get = {}, sock.getsockopt
    for name, level, number, size, default in defaults(sock.family, sock.type, sock.proto):
        try:
            if (value := get(level, number, size)) != default and name not in ignoring:
                options[name] = value
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.ENOPROTOOPT):
                raise
    for name in options.keys() & names.UNSAVABLE:
        raise found.refuse(names.UNSAVABLE[name])
    if "IP_TOS" in options:  # Setting that changes this.
        options["SO_PRIORITY"] = read(sock, "SO_PRIORITY")
    for name in _locked_buffers(options):  # A program may have chosen just the usual size.
        options[name] = read(sock, name)
    owner = found.stat.st_uid, found.stat.st_gid
    return Setup(
        sock.family,
        sock.type,
        sock.proto,
        options,
        _filter(found, sock) if attached_memory(sock) else b"",
        None if owner == (os.geteuid(), os.getegid()) else owner,
        "SO_REUSEPORT" in options and _has_reuseport_program(found),
    )


def _has_reuseport_program(found: Found) -> bool:
    return bool(lib.socket_note_get(found.stat.st_ino, lib.NOTE_REUSEPORT_PROGRAM))


def warn_of_losses(job: Job, setup: Setup, address: Address) -> None:
    if setup.had_reuseport_program:
        job.warn_once(
            f"a restore does not bring back the BPF program that chooses among the sockets on {address}; "
            "the kernel then chooses by a hash."
        )


def _locked_buffers(options: dict[str, bytes]) -> list[str]:
    return [name for bit, name in enumerate(FORCED) if options.get("SO_BUF_LOCK", OFF)[0] >> bit & 1]


def forget_tuned_buffers(setup: Setup) -> None:
    """Drops the sizes that the kernel has chosen."""
    for name in FORCED.keys() - _locked_buffers(setup.options):
        setup.options.pop(name, None)


def _filter(found: Found, sock: Socket) -> bytes:
    # This option's length counts instructions, which Python's getsockopt cannot know.
    count = bytearray(4)
    try:
        syscall("getsockopt", sock.fileno(), socket.SOL_SOCKET, _SO_FILTER, 0, count)
    except PermissionError:
        raise found.refuse("a socket with an eBPF filter") from None
    program = bytearray(_INSTRUCTION * struct.unpack("i", count)[0])
    if program:
        syscall("getsockopt", sock.fileno(), socket.SOL_SOCKET, _SO_FILTER, program, count)
    return bytes(program)


def set_buffer(sock: Socket, name: str, size: int) -> None:
    """Makes SO_SNDBUF or SO_RCVBUF read `size`, or as much as this user may have."""
    try:
        sock.setsockopt(socket.SOL_SOCKET, FORCED[name], size // 2)
    except PermissionError:
        sock.setsockopt(*names.EVERY[name], size // 2)


def write(sock: Socket, name: str, value: bytes) -> None:
    if name not in names.EVERY:
        raise RestoreFailed(f"a socket has the option {shown(name)}, which needs a newer wpp.")
    try:
        if name in FORCED:
            set_buffer(sock, name, struct.unpack("i", value)[0])
        elif read(sock, name) != value:  # Some cannot be set on a bound socket, even to what they are.
            sock.setsockopt(*names.EVERY[name], value)
    except OSError as error:
        text = shown(value.rstrip(b"\0"))
        what = f"{name} to {text}" if name in ("SO_BINDTODEVICE", "TCP_CONGESTION") else name
        raise RestoreFailed(
            f"cannot set the socket option {what} again: {error.strerror}. "
            "Restore with the network devices, kernel modules and rights that the job had."
        ) from None


def create(setup: Setup) -> socket.socket:
    """A new socket, ready to be bound."""
    try:
        sock = socket.socket(setup.family, setup.type, setup.protocol)
    except OSError as error:
        raise RestoreFailed(
            f"cannot make a socket of family {setup.family} and protocol {setup.protocol} again: "
            f"{error.strerror}. Restore with the kernel modules and rights that the job had."
        ) from None
    try:
        _give_to_owner(sock, setup)
        for name in names.FOR_BINDING & setup.options.keys():
            write(sock, name, setup.options[name])
    except BaseException:
        sock.close()
        raise
    return sock


def _give_to_owner(sock: Socket, setup: Setup) -> None:
    # An ordinary user's job may have been handed another's socket; it cannot be given back.
    if setup.owner and os.geteuid() == 0:
        os.fchown(sock.fileno(), *setup.owner)


def apply(sock: Socket, setup: Setup) -> None:
    """The last step. It also takes back what was set in order to bind the socket and to fill it."""
    _give_to_owner(sock, setup)
    if setup.filter:
        program = ffi.from_buffer(setup.filter)
        header = struct.pack("HP", len(setup.filter) // _INSTRUCTION, int(ffi.cast("uintptr_t", program)))
        sock.setsockopt(socket.SOL_SOCKET, _SO_FILTER, header)
    usual = {row[0]: row[-1] for row in defaults(setup.family, setup.type, setup.protocol)}
    undone = ["SO_REUSEADDR", "SO_REUSEPORT", "IP_FREEBIND", "SO_BUF_LOCK"]
    if setup.family == socket.AF_UNIX or setup.type != socket.SOCK_STREAM:  # TCP tunes its own.
        undone += FORCED
    wanted = {name: usual[name] for name in undone if name in usual} | setup.options
    for name in sorted(wanted, key=lambda name: _ORDER.get(name, 0)):
        write(sock, name, wanted[name])
