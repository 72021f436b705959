"""Asks a supervisor for something. This is the way to a trigger, so it imports little."""

from __future__ import annotations

import json
import os
import signal
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from wpp_user import errors
from wpp_user.control.address import Owner, peer, user_of
from wpp_user.directory import Directory
from wpp_user.errors import NotRunning, WppError
from wpp_user.text import shown

_SI_QUEUE = -1


class Hangup(NotRunning):
    """The supervisor went away without an answer."""


class Connection:
    """Good for one request."""

    def __init__(self, address: str) -> None:
        """Raises ConnectionRefusedError if no supervisor of the address's user listens there."""
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            self._socket.connect("\0" + address)
            self.pid, user = peer(self._socket)
            if user != user_of(address):
                raise ConnectionRefusedError
        except BaseException:
            self._socket.close()
            raise

    @classmethod
    def to(cls, directory: Directory) -> Connection:
        try:
            owner = Owner.of(directory)
        except PermissionError:
            raise WppError(f"{directory} is not yours; only its owner and root can reach that job") from None
        if owner:
            with suppress(ConnectionRefusedError):
                return cls(owner.address(directory))
            if not owner.is_here and directory.is_locked():
                raise NotRunning(f"{directory} is running on {shown(owner.host)}; run this there")
        raise NotRunning(f"{directory} is not running; `wpp list` shows the jobs")

    def __enter__(self) -> Connection:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def send(self, command: str, **arguments: object) -> None:
        with suppress(ConnectionError):
            self._socket.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
        _wake(self.pid)

    def answer(self, on_progress: Callable[[int, int], None] | None = None) -> dict[str, Any]:
        with suppress(ConnectionError), self._socket.makefile("rb") as lines:
            for line in lines:
                if not line.endswith(b"\n"):
                    break
                message = json.loads(line)
                if "error" in message:
                    raise _error_class(message["error"])(
                        "\n".join(map(shown, message["message"].split("\n")))
                    )
                if "result" in message:
                    return dict(message["result"])
                if on_progress and "progress" in message:
                    on_progress(*message["progress"])
        raise Hangup("the job ended before it could answer")

    def ask(self, command: str, **arguments: object) -> dict[str, Any]:
        self.send(command, **arguments)
        return self.answer()


def is_running(directory: Directory) -> bool:
    """Whether a supervisor on this machine takes requests for it."""
    try:
        with Connection.to(directory):
            return True
    except WppError:
        return False


def _error_class(name: str) -> type[WppError]:
    found = getattr(errors, name, None)
    return found if isinstance(found, type) and issubclass(found, WppError) else WppError


def _wake(pid: int) -> None:
    """After Ctrl-Z the supervisor is stopped with its job. A queued SIGCONT wakes only the supervisor."""
    with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as stat:
        if stat.read().rpartition(b") ")[2].startswith(b"T"):
            from wpp_user.linux.syscalls import syscall

            info = struct.pack("iii4xiI", signal.SIGCONT, 0, _SI_QUEUE, os.getpid(), os.getuid())
            syscall("rt_sigqueueinfo", pid, signal.SIGCONT, info.ljust(128, b"\0"))
