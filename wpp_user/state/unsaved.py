"""Refuses rare state that only the process itself can see, and that a restore would drop."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from wpp_user.errors import Unsupported
from wpp_user.linux import arch, procfs
from wpp_user.state.context import Frozen

GET_KEYRING_ID, _DESCRIBE, READ_KEYRING = 0, 6, 11
_THREAD_KEYRING, _PROCESS_KEYRING, SESSION_KEYRING = -1, -2, -3
_MOST_KEYS = 4
# Kerberos links the user's lasting keyring into each process that looks for a ticket, and a login
# links the user's keyring into each session.
_NOT_ITS_OWN = (b";_persistent.", b";_uid.")


@cache
def _is_filtered() -> bool:
    """A filter around wpp, such as systemd's, may kill for a call as rare as the one for segments."""
    return bool(procfs.status("self").number("Seccomp"))


def is_own_key(process: Frozen, tid: int, key: int) -> bool:
    text = process.remote.buffer(256)
    process.remote.queue("keyctl", _DESCRIBE, key, text, text.size, tid=tid, may_fail=True)
    process.remote.run()
    return not any(name in text.data for name in _NOT_ITS_OWN)


def ask(process: Frozen) -> Callable[[], None]:
    remote = process.remote
    segments = None
    if not _is_filtered():
        segments = remote.queue(*arch.READ_SEGMENTS, remote.buffer(8), 8, may_fail=True)
    keyrings = []
    for tid, keyring in [(process.task, _PROCESS_KEYRING), *((t, _THREAD_KEYRING) for t in process.tids)]:
        remote.make_room()
        keys = remote.buffer(4 * _MOST_KEYS)
        keyrings.append(
            (
                tid,
                keys,
                remote.queue("keyctl", READ_KEYRING, keyring, keys, keys.size, tid=tid, may_fail=True),
            )
        )

    def answer() -> None:
        if segments and segments.result > 0:
            raise Unsupported(f"{process} has segments of its own (modify_ldt)")
        for tid, keys, size in keyrings:
            if size.result > 0 and (
                size.result > keys.size
                or any(is_own_key(process, tid, key) for key in keys.unpack(f"{size.result // 4}i"))
            ):
                raise Unsupported(f"{process} has a keyring of its own")

    return answer
