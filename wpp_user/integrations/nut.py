"""Reads a UPS's state from a NUT server, in the protocol of RFC 9271. Reading needs no login."""

from __future__ import annotations

import math
import re
import socket
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from wpp_user.errors import UsageError, WppError
from wpp_user.text import shown

_PORT = 3493
_LONGEST_LINE = 4096
_ADDRESS = re.compile(
    r"(?P<ups>[\w.-]+)(?:@(?:(?P<host>[\w-]{1,63}(?:\.[\w-]{1,63})*\.?)|\[(?P<ipv6>[\w:.%]{2,63})\])"
    r"(?::(?P<port>\d{1,5}))?)?",
    re.ASCII,
)
_VALUE = re.compile(r'VAR \S+ (\S+) "(.*)"')
_ERRORS = {
    "DATA-STALE": "its data is stale",
    "DRIVER-NOT-CONNECTED": "its driver is not running",
}


class Address(NamedTuple):
    ups: str
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Address:
        """UPS[@HOST[:PORT]], as NUT's own commands take it."""
        found = _ADDRESS.fullmatch(text)
        if not found or not 0 < (port := int(found["port"] or _PORT)) < 65536:
            raise UsageError(
                f"'{shown(text)}' names no UPS; write UPS@HOST, UPS@HOST:PORT or UPS@[IPV6-ADDRESS]:PORT"
            )
        return cls(found["ups"], found["host"] or found["ipv6"] or "localhost", port)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.ups}@{host}" + (f":{self.port}" if self.port != _PORT else "")


class Reading(NamedTuple):
    status: frozenset[str]  # OL, OB, LB, FSD and so on.
    runtime: float | None = None  # Seconds left on battery, if the UPS tells.


class NoReading(WppError):
    """The UPS's state is not known just now."""


class UnknownUps(NoReading):
    """The server has no UPS of that name."""


class Client:
    """Connects when asked, and again after any failure."""

    def __init__(self, address: Address, timeout: float) -> None:
        self._address, self._timeout = address, timeout
        self._connection: socket.socket | None = None

    def read(self) -> Reading:
        try:
            status = frozenset((self._get("ups.status") or "").split())
            if status.isdisjoint(("OL", "OB", "FSD")):
                raise NoReading("it says neither that it is on mains nor that it is on battery")
        except OSError as error:
            raise NoReading(error.strerror or "the server does not answer") from None
        # The status counts even if the rest is lost.
        with suppress(OSError, NoReading, ValueError):
            if "OB" in status and 0 <= (runtime := float(self._get("battery.runtime") or "")) < math.inf:
                return Reading(status, runtime)
        return Reading(status)

    def _get(self, variable: str) -> str | None:
        reply = self._ask(f"GET VAR {self._address.ups} {variable}")
        if (found := _VALUE.fullmatch(reply)) and found[1] == variable:
            return found[2]
        if not reply.startswith("ERR "):
            self._hang_up()
            raise NoReading(f"the server does not speak NUT's protocol; it says '{shown(reply[:60])}'")
        error = reply.split(" ")[1]
        if error == "VAR-NOT-SUPPORTED":
            return None
        if error == "UNKNOWN-UPS":
            raise UnknownUps(f"the server knows no such UPS; it has {', '.join(self._names()) or 'none'}")
        raise NoReading(_ERRORS.get(error, f"the server answers {shown(error)}"))

    def _names(self) -> Iterator[str]:
        if self._ask("LIST UPS").startswith("BEGIN"):
            while (line := self._ask(None)).startswith("UPS "):
                yield shown(line.split(" ")[1])

    def _ask(self, command: str | None) -> str:
        """Returns the next line from the server."""
        try:
            if not self._connection:
                self._connection = socket.create_connection(self._address[1:], self._timeout)
                self._lines = self._connection.makefile("rb")
            if command:
                self._connection.sendall(command.encode() + b"\n")
            if not (line := self._lines.readline(_LONGEST_LINE)):
                raise ConnectionError(0, "the server has closed the connection")
        except OSError:
            self._hang_up()
            raise
        return line.decode(errors="replace").rstrip("\r\n")

    def _hang_up(self) -> None:
        if self._connection:
            self._lines.close()
            self._connection.close()
            self._connection = None
