"""Where a supervisor listens, and who is at the other end."""

from __future__ import annotations

import _socket
import os
import struct
from contextlib import suppress

from wpp_user.directory import LOCK, SOCKET, Directory
from wpp_user.light import NamedTuple

PREFIX = "wpp/"
_CREDENTIALS = struct.Struct("iII")


class Owner(NamedTuple):
    """The last supervisor of a store, as its lock file has it."""

    host: str
    pid: int
    token: str  # Random, so that nobody can take the address first.

    @classmethod
    def new(cls) -> Owner:
        return cls(os.uname().nodename, os.getpid(), os.urandom(8).hex())

    @classmethod
    def of(cls, directory: Directory) -> Owner | None:
        try:
            host, pid, token = os.fsdecode(directory.read(LOCK) or b"").split("\n")[:3]
            return cls(host, int(pid), token[:16])
        except ValueError:
            return None

    def write(self, lock: int) -> None:
        os.pwrite(lock, os.fsencode(f"{self.host}\n{self.pid}\n{self.token}\n").ljust(128), 0)

    @property
    def is_here(self) -> bool:
        return self.host == os.uname().nodename

    def address(self, directory: Directory) -> str:
        """It names the directory, so that a copy of a running job's store does not lead to that job."""
        return _stem(directory.path) + self.token


def _stem(directory: bytes | int) -> str:
    found = os.stat(directory)
    return f"{PREFIX}{found.st_uid}/{found.st_dev:x}.{found.st_ino:x}/"


def private_address(process: int | str, directory: int) -> bytes:
    """The socket in a store that this process has open. The store's own path may be too long."""
    return f"/proc/{process}/fd/{directory}/".encode() + SOCKET


def user_of(address: str) -> int:
    return int(address.split("/")[1])


def peer(connection: _socket.socket) -> tuple[int, int]:
    """Its PID and user."""
    pid, uid, _ = _CREDENTIALS.unpack(
        connection.getsockopt(_socket.SOL_SOCKET, _socket.SO_PEERCRED, _CREDENTIALS.size)
    )
    return pid, uid


class Listing:
    """The control sockets of this network namespace."""

    def __init__(self) -> None:
        self._counts: dict[bytes, int] = {}  # A connection has its listener's name.
        with open("/proc/net/unix", "rb") as table:
            for words in map(bytes.split, table):
                if len(words) == 8:
                    self._counts[words[7]] = self._counts.get(words[7], 0) + 1

    def addresses(self) -> list[str]:
        """Those of this user's supervisors; for root, everybody's."""
        parts = (name.decode(errors="replace").split("/") for name in sorted(self._counts))
        return [
            "/".join(each)[1:]
            for each in parts
            if len(each) == 4
            and each[0] + "/" == "@" + PREFIX
            and each[1].isdecimal()
            and os.geteuid() in (0, int(each[1]))
        ]

    def is_in_use(self, address: str) -> bool:
        return self._counts.get(b"@" + address.encode(), 0) > 1

    def open_store(self, address: str) -> int | None:
        """The directory that the address names. Anyone can list a path, so the directory itself decides."""
        for name in self._counts:
            if name.startswith(b"/proc/") and name.endswith(b"/" + SOCKET):
                with suppress(OSError, ValueError):
                    directory = os.open(os.path.dirname(name), os.O_PATH | os.O_DIRECTORY)
                    with suppress(OSError):
                        if address.startswith(_stem(directory)):
                            return directory
                    os.close(directory)
        return None
