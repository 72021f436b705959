"""Whether a connection in a listener's queue may be the job's own, once its client has closed.

What such a connection holds cannot be read. A save may leave out what an outside client has sent, but not
what the job has. The tracer counts the job's connects by destination; connects.c has the same keys.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Callable, Iterable

from wpp_native.process import lib
from wpp_user.state.context import Job
from wpp_user.state.descriptors.sockets.addresses import Address

Key = tuple[bytes, bytes]
_UNKNOWN = -1


def inet_key(port: int, loopback: bool) -> Key:
    return b"l" if loopback else b"p", struct.pack("!H", port)


def unix_keys(address: bytes, inode: int) -> list[Key]:
    if address.startswith(b"\0"):
        return [(b"n", address)]
    return [(b"n", os.path.basename(address)), (b"i", struct.pack("I", inode & 0xFFFFFFFF))]


def _count(key: Key) -> int:
    return lib.connects_count(*key, len(key[1]))


def add(key: Key) -> None:
    """For a connect that a restore makes in the job's place."""
    lib.connects_add(*key, len(key[1]))


def add_inet(address: Address) -> None:
    add(inet_key(address.port, address.is_loopback))


def doubt() -> str:
    """Ends a refusal."""
    unseen = _count((b"?", b"")) == _UNKNOWN
    return "perhaps the job's own" + " (--track intercept can tell)" * unseen


class OwnConnects:
    def __init__(self, job: Job) -> None:
        self._accepted: dict[Key, int] = {}  # The count up to which no connection is queued any more.
        self._last_look: dict[Key, int] = {}

    def may_be_queued(self, keys: Iterable[Key]) -> bool:
        return any(_count(key) != self._accepted.get(key, 0) for key in keys)

    def note_none_queued(self, keys: Iterable[Key]) -> None:
        """Called while the job is frozen. A connect that the freeze has interrupted is counted again."""
        for key in keys:
            self._accepted[key] = max(_count(key), 0)

    def note_queues(
        self, empty: set[Key], used: set[Key], is_under_way: Callable[[Key], bool] = lambda key: False
    ) -> None:
        """Called beside the running job. A connect is counted before it is queued, hence two looks."""
        for key in used:
            self._last_look.pop(key, None)
        for key in empty - used:
            count = _count(key)
            if count not in (_UNKNOWN, self._accepted.get(key, 0)):
                if self._last_look.get(key) == count and not is_under_way(key):
                    self._accepted[key] = count
                self._last_look[key] = count
