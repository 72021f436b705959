"""The supervisor's end of the control socket. It never waits for a client."""

from __future__ import annotations

import json
import os
import select
import socket
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from wpp_user.control.address import peer
from wpp_user.errors import WppError

_LONGEST_REQUEST = 65536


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


class Server:
    def __init__(self, address: str) -> None:
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        self._listener.bind("\0" + address)
        self._listener.listen(128)
        self._events = select.epoll()
        self._events.register(self._listener, select.EPOLLIN)
        self._unread: dict[int, Client] = {}

    def fileno(self) -> int:
        return self._events.fileno()

    def requests(self) -> Iterator[tuple[Client, dict[str, Any]]]:
        self._accept()
        for fd, client in list(self._unread.items()):
            try:
                if (request := client.read()) is None:
                    continue
            except (ValueError, TypeError, OSError):
                del self._unread[fd]
                client.close()
                continue
            self._events.unregister(fd)
            yield self._unread.pop(fd), request

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                connection.setblocking(False)
                client = Client(connection)
                if peer(connection)[1] in (0, os.geteuid()):
                    self._events.register(connection, select.EPOLLIN)
                    self._unread[connection.fileno()] = client
                else:
                    client.fail(WppError("only the job's owner and root can reach it"))

    def stop_listening(self) -> None:
        """From now on the job counts as not running. `requests` still gives those that came before."""
        self._accept()
        self._listener.close()
