"""Refuses rare state that only the process itself can see, and that a restore would drop."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from wpp_user.errors import Unsupported
from wpp_user.linux import arch, procfs
from wpp_user.state.context import Frozen

_DESCRIBE, _READ = 6, 11
_THREAD_KEYRING, _PROCESS_KEYRING = -1, -2
_MOST_KEYS = 4
# Kerberos links the user's lasting keyring into each process that looks for a ticket.
_NOT_ITS_OWN = b";_persistent."


@cache
def _is_filtered() -> bool:
    """A filter around wpp, such as systemd's, may kill for a call as rare as the one for segments."""
    return bool(procfs.status("self").number("Seccomp"))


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
            (tid, keys, remote.queue("keyctl", _READ, keyring, keys, keys.size, tid=tid, may_fail=True))
        )

    def is_its_own(tid: int, key: int) -> bool:
        text = remote.buffer(256)
        remote.queue("keyctl", _DESCRIBE, key, text, text.size, tid=tid, may_fail=True)
        remote.run()
        return _NOT_ITS_OWN not in text.data

    def answer() -> None:
        if segments and segments.result > 0:
            raise Unsupported(f"{process} has segments of its own (modify_ldt)")
        for tid, keys, size in keyrings:
            if size.result > 0 and (
                size.result > keys.size
                or any(is_its_own(tid, key) for key in keys.unpack(f"{size.result // 4}i"))
            ):
                raise Unsupported(f"{process} has a keyring of its own")

    return answer
