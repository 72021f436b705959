"""PR_SET_PTRACER, by which a process lets another read its memory in spite of Yama, as MPI ranks do.

The kernel does not show the setting, so it is noted when the call is made.
"""

from __future__ import annotations

import errno
from functools import cache

from wpp_user.linux import procfs
from wpp_user.linux.tracer import Event
from wpp_user.state.context import Blank, Frozen, Job

_SET_PTRACER, _ANY = 0x59616D61, -1
_ONLY_ANCESTORS = 1
_CAP_SYS_PTRACE = 1 << 19


@cache
def _yama_scope() -> int | None:
    try:
        return int(procfs.read("sys", "kernel/yama/ptrace_scope"))
    except OSError:
        return None


def _start_time(pid: int) -> int:
    return procfs.Stat(pid)[procfs.Stat.START_TIME]


class Ptracers:
    """The setting outlasts execve, and a child does not inherit it."""

    def __init__(self, job: Job) -> None:
        self.seen = False  # Whether the job's calls are intercepted.
        # By PID, the process's start time and the inner PID of its ptracer.
        self._chosen: dict[int, tuple[int, int]] = {}

    def note(self, event: Event) -> None:
        # Without Yama the call fails, but the job may be restored on a machine that has it.
        if event.result == 0 or (event.result == -errno.EINVAL and _yama_scope() is None):
            ptracer = event.arguments[1] & 0xFFFFFFFF
            self._set(event.pid, _ANY if ptracer >> 31 else ptracer)

    def _set(self, pid: int, ptracer: int) -> None:
        try:
            self._chosen[pid] = _start_time(pid), ptracer
        except procfs.GONE:
            self._chosen.pop(pid, None)

    def of(self, process: Frozen) -> int:
        """0 if it has named none."""
        started, ptracer = self._chosen.get(process.pid, (None, 0))
        return ptracer if ptracer and started == _start_time(process.pid) else 0

    def may_have_missed(self, process: Frozen) -> bool:
        privileged = process.status.number("CapEff", 16) & _CAP_SYS_PTRACE
        return not self.seen and not privileged and _yama_scope() == _ONLY_ANCESTORS

    def queue_restore(self, process: Blank, ptracer: int) -> None:
        """The call fails without Yama, or if the ptracer has ended. There is nothing to allow then."""
        if ptracer:
            process.remote.queue("prctl", _SET_PTRACER, ptracer, may_fail=True)
            self._set(process.pid, ptracer)
