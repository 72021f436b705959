"""Where a supervisor listens, and who is at the other end."""

from __future__ import annotations

import _socket
import os
import struct

from wpp_user.directory import LOCK, Directory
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
        found = os.stat(directory.path)
        return f"{PREFIX}{found.st_uid}/{found.st_dev:x}.{found.st_ino:x}/{self.token}"


def user_of(address: str) -> int:
    return int(address.split("/")[1])


def peer(connection: _socket.socket) -> tuple[int, int]:
    """Its PID and user."""
    pid, uid, _ = _CREDENTIALS.unpack(
        connection.getsockopt(_socket.SOL_SOCKET, _socket.SO_PEERCRED, _CREDENTIALS.size)
    )
    return pid, uid


def all_addresses() -> list[str]:
    """Those of this user's supervisors in this network namespace; for root, everybody's."""
    with open("/proc/net/unix", "rb") as table:
        names = {words[7] for words in map(bytes.split, table) if len(words) == 8}
    parts = (name.decode(errors="replace").split("/") for name in sorted(names))
    return [
        "/".join(each)[1:]
        for each in parts
        if len(each) == 4
        and each[0] + "/" == "@" + PREFIX
        and each[1].isdecimal()
        and os.geteuid() in (0, int(each[1]))
    ]
