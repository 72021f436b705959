"""State that a save cannot keep, and that a program can mostly do without.

The user is warned at the first save that meets it, and at each restore.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache

from wpp_user.linux import procfs
from wpp_user.linux.syscalls import syscall
from wpp_user.state import confinement
from wpp_user.state.context import Frozen, Saving
from wpp_user.state.ptracer import Ptracers
from wpp_user.state.unsaved import GET_KEYRING_ID, READ_KEYRING, SESSION_KEYRING, is_own_key

# Files under /proc/PID that read as init's unless the process has been set apart.
_PLACES = {"cgroup": "its own cgroup", "attr/current": "its own security label"}
_CORE_SCHEDULING, _GET_COOKIE = 62, 0
_MOST_KEYS = 16


def _places(pid: int) -> dict[str, bytes]:
    found = {}
    for name in _PLACES:
        with suppress(OSError):
            found[name] = procfs.read(pid, name)
    return found


@cache
def _inherited_keyring() -> int:
    with suppress(OSError):
        return syscall("keyctl", GET_KEYRING_ID, SESSION_KEYRING, 0)
    return 0


class Losses:
    def __init__(self, saving: Saving) -> None:
        self._job = saving.job
        self._usual_places = _places(self._job.init)
        self._has_several = len(saving.processes) > 1

    def ask(self, process: Frozen) -> Callable[[], list[str]]:
        """The answer holds the warnings for a restore."""
        remote = process.remote
        remote.make_room()
        cookie, keys = remote.buffer(8), remote.buffer(4 * _MOST_KEYS)
        remote.queue("prctl", _CORE_SCHEDULING, _GET_COOKIE, 0, 0, cookie, may_fail=True)
        keyring = remote.queue("keyctl", GET_KEYRING_ID, SESSION_KEYRING, 0, may_fail=True)
        size = remote.queue("keyctl", READ_KEYRING, SESSION_KEYRING, keys, keys.size, may_fail=True)

        def lost() -> Iterator[str]:
            for name, place in _places(process.task).items():
                if place != self._usual_places.get(name, place):
                    yield _PLACES[name]
            if any(cookie.data):
                yield "its group for core scheduling"
            if size.result > 0 and keyring.result != _inherited_keyring():
                held = keys.unpack(f"{min(size.result // 4, _MOST_KEYS)}i")
                if any(is_own_key(process, process.task, key) for key in held):
                    yield "the keys in its own session keyring"
            if confinement.may_hide_landlock(self._job, process):
                yield "any Landlock rules, which do not show in a process that has changed its user"
            is_first = process.stat[procfs.Stat.PARENT] == self._job.init
            if is_first and self._has_several and self._job.part(Ptracers).may_have_missed(process):
                yield "any PR_SET_PTRACER of the job's processes, which --track sample cannot see"

        def answer() -> list[str]:
            warnings = [f"a restore does not bring back {what}" for what in lost()]
            for warning in warnings:
                self._job.warn_once(f"{process}: {warning}", topic=warning)
            return warnings

        return answer
