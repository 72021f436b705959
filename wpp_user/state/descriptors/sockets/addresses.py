"""IPv4 and IPv6 addresses."""

from __future__ import annotations

import socket
import struct
from typing import Any

import msgspec

from wpp_user.errors import RestoreFailed
from wpp_user.linux.netlink import Endpoint
from wpp_user.text import shown

_MAPPED = "::ffff:"


class Address(msgspec.Struct, array_like=True, omit_defaults=True, frozen=True):
    host: str
    port: int
    interface: str = ""  # Of a link-local address. Its number may differ after a reboot.

    @staticmethod
    def of(raw: tuple[Any, ...]) -> Address:
        """From what Python's sockets return."""
        return Address(raw[0], raw[1], socket.if_indextoname(raw[3]) if len(raw) > 2 and raw[3] else "")

    @staticmethod
    def unpack(raw: bytes) -> Address:
        """From a struct sockaddr_in or sockaddr_in6."""
        family, port = struct.unpack_from("H", raw)[0], struct.unpack_from("!H", raw, 2)[0]
        return Address(socket.inet_ntop(family, raw[8:24] if family == socket.AF_INET6 else raw[4:8]), port)

    @property
    def raw(self) -> tuple[Any, ...]:
        if self.interface:
            return self.host, self.port, 0, interface_index(self.interface)
        return self.host, self.port

    @property
    def family(self) -> int:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    @property
    def plain(self) -> Address:
        """The same, but an IPv4 address as IPv4 sockets see it."""
        mapped = self.host.startswith(_MAPPED) and "." in self.host
        return Address(self.host[len(_MAPPED) :], self.port) if mapped else self

    @property
    def endpoint(self) -> Endpoint:
        return self.plain.host, self.port

    @property
    def is_wildcard(self) -> bool:
        return self.plain.host in ("0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        return self.host == "::1" or self.plain.host.startswith("127.")

    def is_here(self) -> bool:
        """Whether it is one of this machine's, so that what is sent to it goes nowhere else."""
        if self.is_loopback:
            return True
        # Connecting sends nothing. Only the route to a local address has that address as its source.
        try:
            with socket.socket(self.plain.family, socket.SOCK_DGRAM) as probe:
                probe.connect(self.plain.raw)
                return bool(probe.getsockname()[0] == self.plain.host)
        except (OSError, RestoreFailed):
            return False

    def overlaps(self, other: Address) -> bool:
        same_host = self.is_wildcard or other.is_wildcard or self.plain.host == other.plain.host
        return same_host and self.port == other.port

    def __str__(self) -> str:
        host = shown(f"{self.host}%{self.interface}" if self.interface else self.host)
        return f"[{host}]:{self.port}" if self.family == socket.AF_INET6 else f"{host}:{self.port}"


def loopback(family: int, port: int = 0) -> Address:
    """For IPv6 the mapped one, which also exists where IPv6 is switched off."""
    return Address("127.0.0.1" if family == socket.AF_INET else _MAPPED + "127.0.0.1", port)


def interface_index(name: str) -> int:
    try:
        return socket.if_nametoindex(name)
    except OSError:
        raise RestoreFailed(
            f"a socket of the job uses the network interface {shown(name)}, which is gone. "
            "Bring it back and run wpp-restore again."
        ) from None
