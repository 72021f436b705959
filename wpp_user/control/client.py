"""Asks supervisors for something. This is the way to a trigger, so it imports little.

What a supervisor sends is not trusted: root talks to those of every user.
"""

from __future__ import annotations

import _socket
import os
import select
import struct
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from wpp_user import errors
from wpp_user.control.address import Listing, Owner, peer, private_address, user_of
from wpp_user.directory import Directory
from wpp_user.errors import NotRunning, WppError
from wpp_user.light import TYPE_CHECKING
from wpp_user.text import duration, shown

if TYPE_CHECKING:
    from typing import Any

    Result = dict[str, Any]

_SI_QUEUE = -1
_LONGEST_MESSAGE = 64 << 20
_WAKE_EVERY = 0.2


class Hangup(NotRunning):
    """The supervisor went away without an answer."""


class Connection:
    """Good for one request."""

    def __init__(self, address: str, *, wait: bool = True, store: int | None = None) -> None:
        """Raises ConnectionRefusedError if no supervisor of the address's user listens there, and without
        `wait` BlockingIOError if its queue is full. It prefers the socket in the open `store`."""
        self._socket = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM)
        self._received = bytearray()
        self._outcome: Result | WppError | None = None
        self.on_progress: Callable[[int, int], None] | None = None
        try:
            self._socket.setblocking(wait)
            if store is None or self._socket.connect_ex(private_address("self", store)):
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
            store = os.open(directory.path, os.O_PATH)
            try:
                with suppress(ConnectionRefusedError):
                    return cls(owner.address(directory), store=store if owner.is_here else None)
            finally:
                os.close(store)
            if not owner.is_here and directory.is_locked():
                raise NotRunning(f"{directory} is running on {shown(owner.host)}; run this there")
        state = "is not running" if directory.is_store() else "is not a job"
        raise NotRunning(f"{directory} {state}; `wpp list` shows the jobs")

    def __enter__(self) -> Connection:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def send(self, command: str, **arguments: object) -> None:
        with suppress(ConnectionError):
            self._socket.sendall(_encode(command, arguments).encode() + b"\n", _socket.MSG_NOSIGNAL)
        _wake(self.pid)

    def answer(self) -> Result:
        _collect([self], None)
        if isinstance(self._outcome, WppError):
            raise self._outcome
        assert self._outcome is not None
        return self._outcome

    def ask(self, command: str, **arguments: object) -> Result:
        self.send(command, **arguments)
        return self.answer()

    def _receive(self, decode: Callable[[bytearray], Any]) -> None:
        more = b""
        with suppress(ConnectionError):
            more = self._socket.recv(1 << 16)
        self._received += more
        try:
            if b"\n" in more:
                *lines, self._received = self._received.split(b"\n")
                for line in lines:
                    self._take(dict(decode(line)))
            if len(self._received) > _LONGEST_MESSAGE:
                raise ValueError
        except (ValueError, TypeError, RecursionError, OverflowError):
            self._outcome = garbled()
        if not more:
            self._outcome = Hangup("the job ended before it could answer")

    def _take(self, message: dict[str, Any]) -> None:
        if "error" in message:
            lines = str(message.get("message")).split("\n")
            self._outcome = _error_class(message["error"])("\n".join(map(shown, lines)))
        elif "result" in message:
            self._outcome = dict(message["result"])
        elif self.on_progress and "progress" in message:
            self.on_progress(*map(int, message["progress"]))


def _encode(command: str, arguments: dict[str, object]) -> str:
    if command.isalnum() and not arguments:
        return f'{{"command": "{command}"}}'
    import json

    return json.dumps({"command": command, **arguments})


def garbled() -> WppError:
    return WppError("its supervisor's answer makes no sense; it may be of another version of wpp")


def _collect(connections: Sequence[Connection], patience: float | None) -> None:
    """Waits for the outcome of each. It gives up on one that has been silent for `patience` seconds."""
    import json  # While the supervisors are at work.

    waiting = {each._socket.fileno(): each for each in connections if each._outcome is None}
    heard = dict.fromkeys(waiting, time.monotonic())
    poller = select.poll()
    for fd in waiting:
        poller.register(fd, select.POLLIN)
    while waiting:
        for fd, _ in poller.poll(_WAKE_EVERY * 1000):
            waiting[fd]._receive(json.loads)
            heard[fd] = time.monotonic()
        for fd, each in list(waiting.items()):
            silence = time.monotonic() - heard[fd]
            if patience and silence > patience:
                each._outcome = WppError(f"its supervisor has not answered for {duration(patience)}")
            if each._outcome is not None:
                poller.unregister(fd)
                del waiting[fd]
            elif silence >= _WAKE_EVERY:
                _wake(each.pid)


def _reach(listing: Listing, address: str) -> Connection:
    """Only goes through the store when others are in the way, since one hung disk would hold up every job."""
    if not listing.is_in_use(address):
        with suppress(BlockingIOError):
            return Connection(address, wait=False)
    store = listing.open_store(address)
    try:
        return Connection(address, wait=False, store=store)
    finally:
        if store is not None:
            os.close(store)


def ask_all(requests: Sequence[Result], patience: float) -> list[tuple[int, list[Result | WppError]]]:
    """Sends the requests to every supervisor within reach, and only then waits. Returns for each its PID
    and its answers."""
    asked: list[list[Connection]] = []
    unreached: list[tuple[int, list[Result | WppError]]] = []
    with ExitStack() as stack:
        listing = Listing()
        for address in listing.addresses():
            try:
                connections = [stack.enter_context(_reach(listing, address)) for _ in requests]
            except ConnectionRefusedError:
                continue
            except (OSError, ValueError):
                error = WppError(f"the supervisor at {shown(address)} takes no requests")
                unreached.append((0, [error] * len(requests)))
                continue
            for connection, request in zip(connections, requests, strict=True):
                connection.send(**request)
            asked.append(connections)
        _collect([each for connections in asked for each in connections], patience)
    return [(some[0].pid, [each._outcome or {} for each in some]) for some in asked] + unreached


def store_in(status: Result | WppError) -> str | None:
    """The path of the store, if the answer to `status` has a proper one."""
    store = None if isinstance(status, WppError) else status.get("store")
    with suppress(UnicodeEncodeError):
        if isinstance(store, str) and store.startswith("/") and b"\0" not in os.fsencode(store):
            return store
    return None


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
    if not pid:  # It is outside this PID namespace.
        return
    with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as stat:
        if stat.read().rpartition(b") ")[2].startswith(b"T"):
            from signal import SIGCONT

            from wpp_user.linux.syscalls import syscall

            info = struct.pack("iii4xiI", SIGCONT, 0, _SI_QUEUE, os.getpid(), os.getuid())
            syscall("rt_sigqueueinfo", pid, SIGCONT, info.ljust(128, b"\0"))
