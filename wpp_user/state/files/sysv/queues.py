"""System V message queues."""

from __future__ import annotations

import errno

from wpp_user.linux.remote import Remote, RemoteError
from wpp_user.state.files.record import IpcObject
from wpp_user.state.files.sysv.tables import NO_WAIT, STATUS, STATUS_SIZE

_CUT, _COPY = 0o10000, 0o40000
_TYPE_SIZE = 8
_ROOM = 1 << 17  # Of the restorer's area, for one batch.


def read(remote: Remote, saved: IpcObject) -> tuple[int, list[bytes]]:
    """Its capacity and its messages, which stay in it."""
    status, what = remote.buffer(STATUS_SIZE), f"read {saved}"
    remote.queue("msgctl", saved.id, STATUS, status, what=what)
    remote.run()
    total, count, capacity = status.unpack("72x3Q")
    messages: list[bytes] = []
    size = min(total, 256)
    while len(messages) < count:
        places = range(len(messages), count)[: max(1, _ROOM // (size + 128))]
        rooms = [remote.buffer(_TYPE_SIZE + size) for _ in places]
        calls = [
            remote.queue("msgrcv", saved.id, room, size, place, _COPY | NO_WAIT, may_fail=True)
            for place, room in zip(places, rooms, strict=True)
        ]
        remote.run()
        for room, call in zip(rooms, calls, strict=True):
            if call.result == -errno.E2BIG and size < total:
                size = min(total, 4 * size)
                break
            if call.result < 0:
                raise RemoteError(-call.result, what)
            messages.append(room.data[: _TYPE_SIZE + call.result])
    return capacity, messages


def refill(remote: Remote, saved: IpcObject, stale: int) -> None:
    """Takes so many `stale` messages out first."""
    what = f"fill {saved} again"
    for _ in range(stale):
        remote.queue("msgrcv", saved.id, remote.buffer(_TYPE_SIZE), 0, 0, _CUT | NO_WAIT, what=what)
    for message in saved.messages:
        remote.queue("msgsnd", saved.id, message, len(message) - _TYPE_SIZE, NO_WAIT, what=what)
    remote.run()
