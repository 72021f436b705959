"""The supervisor's end of the control sockets. It never waits for a client.

Anyone can connect to the abstract socket, and so fill its queue. Only the owner and root can reach the one
in the store, which clients therefore prefer.
"""

from __future__ import annotations

import json
import os
import select
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from wpp_user.control.address import peer, private_address
from wpp_user.directory import SOCKET, Directory
from wpp_user.errors import WppError

_LONGEST_REQUEST = 65536
_BACKLOG = 128
_SO_PASSRIGHTS = 83
# A flood then costs the supervisor a few percent of a core.
_PAUSE_AFTER_STRANGERS = 0.02
_REFUSAL = b'{"error": "WppError", "message": "only the job\'s owner and root can reach it"}\n'


class Client:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._received = b""

    def read(self) -> dict[str, Any] | None:
        """Its request, once that is whole. Raises ValueError if it never will be."""
        with suppress(BlockingIOError):
            more = self._connection.recv(_LONGEST_REQUEST)
            self._received += more
            if self._received.endswith(b"\n"):
                return dict(json.loads(self._received))
            if not more or len(self._received) > _LONGEST_REQUEST:
                raise ValueError
        return None

    def _send(self, message: dict[str, object]) -> None:
        with suppress(OSError):
            self._connection.settimeout(1)
            self._connection.sendall(json.dumps(message).encode() + b"\n")

    def progress(self, done: int, total: int) -> None:
        with suppress(OSError):
            self._connection.send(b'{"progress": [%d, %d]}\n' % (done, total))

    def succeed(self, result: dict[str, Any]) -> None:
        self._send({"result": result})
        self.close()

    def fail(self, error: WppError) -> None:
        self._send({"error": type(error).__name__, "message": str(error)})
        self.close()

    def close(self) -> None:
        self._connection.close()


def _listen(address: bytes) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        os.fchmod(listener.fileno(), 0o600)  # Its file gets this mode.
        with suppress(OSError):  # From Linux 6.16. To close a descriptor that a client has sent may block.
            listener.setsockopt(socket.SOL_SOCKET, _SO_PASSRIGHTS, 0)
        listener.bind(address)
        listener.listen(_BACKLOG)
    except OSError:
        listener.close()
        raise
    return listener


def _queued(listener: socket.socket) -> Iterator[socket.socket]:
    """No more than one queue's worth, however fast it is filled again."""
    with suppress(OSError):
        for _ in range(_BACKLOG + 1):
            connection, _ = listener.accept()
            connection.setblocking(False)
            yield connection


def _refuse(connection: socket.socket) -> None:
    with connection, suppress(OSError):
        connection.send(_REFUSAL, socket.MSG_NOSIGNAL)


class Server:
    def __init__(self, address: str) -> None:
        self._public = _listen(b"\0" + address.encode())
        self._private: socket.socket | None = None
        self._directory = -1
        self._events = select.epoll()
        self._events.register(self._public, select.EPOLLIN)
        self._unread: dict[int, Client] = {}
        # Once another user has connected, this thread serves the abstract socket.
        self._public_thread: threading.Thread | None = None
        self._listening = True

    def listen_in(self, directory: Directory) -> None:
        """Adds the socket in the store, if its file system can hold one."""
        with suppress(OSError):
            self._directory = os.open(directory.path, os.O_PATH)
            directory.remove(SOCKET)
            self._private = _listen(private_address(os.getpid(), self._directory))
            self._events.register(self._private, select.EPOLLIN)

    def fileno(self) -> int:
        return self._events.fileno()

    def requests(self) -> Iterator[tuple[Client, dict[str, Any]]]:
        if self._listening:
            self._accept()
        for fd, client in self._unread.copy().items():
            try:
                if (request := client.read()) is None:
                    continue
            except (ValueError, TypeError, OSError):
                del self._unread[fd]
                client.close()
                continue
            self._events.unregister(fd)
            yield self._unread.pop(fd), request

    def _admit(self, connection: socket.socket) -> bool:
        if peer(connection)[1] not in (0, os.geteuid()):
            return False
        self._events.register(connection, select.EPOLLIN)
        self._unread[connection.fileno()] = Client(connection)
        return True

    def _accept(self) -> None:
        for connection in _queued(self._private) if self._private else ():
            if not self._admit(connection):
                _refuse(connection)
        for connection in () if self._public_thread else _queued(self._public):
            if not self._admit(connection):
                self._hand_over(connection)
                return

    def _hand_over(self, stranger: socket.socket) -> None:
        thread = threading.Thread(target=self._serve_public, args=(stranger,), daemon=True)
        try:
            thread.start()
        except RuntimeError:  # The user has reached a limit.
            _refuse(stranger)
        else:
            self._public_thread = thread
            self._events.unregister(self._public)

    def _serve_public(self, stranger: socket.socket) -> None:
        _refuse(stranger)
        poller = select.poll()
        poller.register(self._public, select.POLLIN)
        with self._public:
            while True:
                poller.poll()
                listening = self._listening
                for connection in _queued(self._public):
                    if not self._admit(connection):
                        _refuse(connection)
                if not listening:
                    return
                time.sleep(_PAUSE_AFTER_STRANGERS)

    def stop_listening(self) -> None:
        """From now on the job counts as not running. `requests` still gives those that came before."""
        if not self._listening:
            return
        for listener in filter(None, (self._private, self._public)):
            listener.shutdown(socket.SHUT_RD)
        self._accept()
        self._listening = False
        if not self._public_thread:
            self._public.close()
        if self._private:
            self._private.close()
            with suppress(OSError):
                os.unlink(SOCKET, dir_fd=self._directory)
