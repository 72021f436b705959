"""Settings that are one number each, read and set with prctl. Their names are part of the store format."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from wpp_user.linux import arch
from wpp_user.linux.remote import Remote


class Setting(NamedTuple):
    get: tuple[int, ...]
    set: Callable[[int], tuple[int, ...]]
    by_address: bool = False  # Whether the kernel writes the value, rather than return it.
    usual: int | None = 0  # A blank process has this value, so it is not stored.
    call: str = "prctl"


def _speculation(which: int) -> Setting:
    # Only a restriction that the thread chose for itself is worth setting again.
    return Setting(
        (52, which), lambda value: (53, which, value & ~1) if value & 1 and value & 0x1C else (), usual=3
    )


GET_DUMPABLE, SET_SUBREAPER, TIMER_IDS = 3, 36, 77
MERGE_ALL = "merging of all memory"

# These shape the pages that are loaded.
BEFORE_PAGES = {
    "huge pages off": Setting((42,), lambda value: (41, 1, value & ~1)),
    MERGE_ALL: Setting((68,), lambda value: (67, value)),
}
# A change of credentials resets some of these, and others would hinder the restorer.
PROCESS = {
    "child subreaper": Setting((37,), lambda value: (SET_SUBREAPER, value), by_address=True),
    "chosen timer IDs": Setting((TIMER_IDS, 2), lambda value: (TIMER_IDS, value)),
    "no writable code": Setting((66,), lambda value: (65, value)),
}
THREAD = {
    "parent death signal": Setting((2,), lambda value: (1, value), by_address=True),
    "timer slack": Setting((30,), lambda value: (29, value), usual=None),
    "time stamp counter": Setting((25,), lambda value: (26, value), by_address=True, usual=1),
    "memory error policy": Setting((34,), lambda value: (33, 1, value), usual=2),
    "store bypass": _speculation(0),
    "indirect branches": _speculation(1),
    # This one is off unless the thread asks for it.
    "flush of the L1 cache": Setting((52, 2), lambda value: (53, 2, 2) if value == 3 else (), usual=8),
    "I/O flusher": Setting((58,), lambda value: (57, value)),
    "CPU identification": Setting(
        (arch.GET_CPUID,), lambda value: (arch.SET_CPUID, value), usual=1, call=arch.SETTING_CALL
    ),
}


def ask(remote: Remote, tid: int, settings: dict[str, Setting]) -> Callable[[], dict[str, int]]:
    asked = []
    for name, setting in settings.items():
        out = (remote.buffer(4),) if setting.by_address else ()
        # An older kernel lacks some, and then the program cannot have set them.
        call = remote.queue(setting.call, *setting.get, *out, tid=tid, may_fail=True)
        asked.append((name, setting, out, call))

    def answer() -> dict[str, int]:
        return {
            name: value
            for name, setting, out, call in asked
            if call.result >= 0 and (value := out[0].unpack("i")[0] if out else call.result) != setting.usual
        }

    return answer


def queue(remote: Remote, tid: int, settings: dict[str, Setting], values: dict[str, int]) -> None:
    for name, setting in settings.items():
        if name in values and (arguments := setting.set(values[name])):
            remote.queue(setting.call, *arguments, tid=tid, what=f"restore the setting '{name}'")
