"""Copies of a frozen process's descriptors."""

from __future__ import annotations

import errno
import os
import socket
from contextlib import ExitStack

from wpp_user.linux import syscalls
from wpp_user.linux.messages import queue_sendmsg, rights, unix_address
from wpp_user.linux.remote import RemoteError
from wpp_user.state.context import MOST_PASSED_FDS, Frozen

# What a seccomp filter, a security module or an old kernel answers.
DENIED = (errno.EPERM, errno.EACCES, errno.ENOSYS)


class Lender:
    """Hands out copies, which stay open until `scope` ends."""

    def __init__(self, process: Frozen, numbers: list[int], scope: ExitStack) -> None:
        self._process, self._numbers = process, numbers
        self._pidfd: int | None = None
        self._sent: dict[int, int] = {}
        self._open: list[int] = []
        scope.callback(self._close)

    def _close(self) -> None:
        while self._open:
            os.close(self._open.pop())

    def borrow(self, number: int) -> int:
        # A pidfd reaches only the main thread's descriptors, and that thread may have exited.
        if not self._sent and self._process.task == self._process.pid:
            try:
                return self._take(number)
            except OSError as error:
                if error.errno not in DENIED:
                    raise
        if not self._sent:
            self._have_all_sent()
        return self._sent[number]

    def _take(self, number: int) -> int:
        if self._pidfd is None:
            self._pidfd = syscalls.pidfd_open(self._process.pid)
            self._open.append(self._pidfd)
        self._open.append(syscalls.pidfd_getfd(self._pidfd, number))
        return self._open[-1]

    def _have_all_sent(self) -> None:
        remote = self._process.remote
        remote.run()
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as inbox:
            inbox.bind("")
            inbox.setblocking(False)
            what = f"copy the descriptors of {self._process}"
            outbox = remote.call("socket", socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_CLOEXEC, what=what)
            try:
                # The inbox hears nobody else from here on.
                name = b"\0wpp-" + os.urandom(16).hex().encode()
                remote.call("bind", outbox, *_address(name), what=what)
                inbox.connect(name)
                remote.call("connect", outbox, *_address(inbox.getsockname()), what=what)
                for start in range(0, len(self._numbers), MOST_PASSED_FDS):
                    self._have_sent(self._numbers[start : start + MOST_PASSED_FDS], outbox, inbox, what)
            finally:
                remote.discard()
                remote.call("close", outbox)

    def _have_sent(self, numbers: list[int], outbox: int, inbox: socket.socket, what: str) -> None:
        remote = self._process.remote
        sent = queue_sendmsg(remote, outbox, b"", b"", [rights(numbers)])
        remote.run()
        if sent.result < 0:
            raise RemoteError(-sent.result, what)
        _, fds, _, _ = socket.recv_fds(inbox, 1, len(numbers))
        self._open += fds
        if len(fds) != len(numbers):
            raise RemoteError(errno.EMFILE, what)
        for fd in fds:
            os.set_inheritable(fd, False)
        self._sent.update(zip(numbers, fds, strict=True))


def _address(name: bytes) -> tuple[bytes, int]:
    raw = unix_address(name)
    return raw, len(raw)
