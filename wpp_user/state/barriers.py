"""The kinds of membarrier that a process has registered for."""

from __future__ import annotations

from collections.abc import Callable

from wpp_user.state.context import Blank, Frozen

# A kind is stored as its command. Twice that number is the command that registers for it.
_GLOBAL = 2
_PRIVATE = (8, 32, 128)
_GET_REGISTRATIONS = 512


def ask(process: Frozen) -> Callable[[], list[int]]:
    remote = process.remote
    # These work only in a registered process. The kernel's list takes one of them for another.
    private = {kind: remote.queue("membarrier", kind, 0, 0, may_fail=True) for kind in _PRIVATE}
    listed = remote.queue("membarrier", _GET_REGISTRATIONS, 0, 0, may_fail=True)
    offered = remote.queue("membarrier", 0, 0, 0, may_fail=True)

    def answer() -> list[int]:
        if listed.result >= 0:
            is_global = bool(listed.result & _GLOBAL * 2)
        else:
            # Before Linux 6.3 nothing shows it. Only shared memory needs it, and one too many is harmless.
            shares = any(mapping.shared for mapping in process.maps)
            is_global = shares and bool(max(offered.result, 0) & _GLOBAL)
        return [_GLOBAL] * is_global + [kind for kind, call in private.items() if not call.result]

    return answer


def queue(process: Blank, kinds: list[int]) -> None:
    for kind in kinds:
        process.remote.queue("membarrier", kind * 2, 0, 0, what="register for memory barriers")
