"""Resource limits."""

from __future__ import annotations

import resource
import struct
from collections.abc import Callable

from wpp_user.linux.remote import Remote

# By number, as `prlimit` names them.
_NAMES = (
    "cpu fsize data stack core rss nproc nofile memlock as locks sigpending msgqueue nice rtprio rttime"
).split()
# The kernel derives these from the amount of memory, which differs a little from boot to boot.
_BY_MACHINE = ("nproc", "sigpending")
_LIMIT = struct.Struct("QQ")
_UNLIMITED = (1 << 64) - 1

Limits = list[tuple[int, int]]  # Soft and hard.


def ask(remote: Remote) -> Callable[[], Limits]:
    table = remote.buffer(_LIMIT.size * len(_NAMES))
    remote.queue_many("prlimit64", [(0, n, 0, table.address + n * _LIMIT.size) for n in range(len(_NAMES))])
    return lambda: list(_LIMIT.iter_unpack(table.data))


def ceiling(which: int) -> int:
    return resource.getrlimit(which)[1] & _UNLIMITED


def queue_widest(remote: Remote) -> None:
    """Lets a blank process hold whatever the job held."""
    for which in range(len(_NAMES)):
        # Where a new stack and its libraries go depends on this one, so it is set before init starts.
        if which != resource.RLIMIT_STACK:
            remote.queue("prlimit64", 0, which, _LIMIT.pack(ceiling(which), ceiling(which)), 0, may_fail=True)


def queue(remote: Remote, saved: Limits) -> Callable[[], list[str]]:
    """Comes as close as this user may. The answer names each limit that is now lower for the program."""
    attempts = []
    for which, (soft, hard) in enumerate(saved):
        most = ceiling(which)
        if hard <= most:
            remote.queue("prlimit64", 0, which, _LIMIT.pack(soft, hard), 0)
            continue
        remote.queue("prlimit64", 0, which, _LIMIT.pack(min(soft, most), most), 0, may_fail=True)
        raised = remote.queue("prlimit64", 0, which, _LIMIT.pack(soft, hard), 0, may_fail=True)
        if _NAMES[which] not in _BY_MACHINE:
            attempts.append(
                (raised, f"the hard limit '{_NAMES[which]}' is now {most}, lower than at the save")
            )
    return lambda: [complaint for call, complaint in attempts if call.result]
