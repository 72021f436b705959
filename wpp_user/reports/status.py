"""How a running job stands if the power fails now."""

from __future__ import annotations

from typing import Any

import msgspec

from wpp_user.control.client import garbled


class Process(msgspec.Struct):
    pid: int  # As the supervisor sees it.
    inner_pid: int  # As the job sees it.
    name: str
    threads: int


class Status(msgspec.Struct):
    store: str
    command: list[str]
    supervisor_pid: int
    processes: list[Process]
    started: float  # Times are in seconds since 1970.
    restores: int
    isolated: bool  # Whether the job has namespaces of its own.
    track: str
    tracking: str  # How written pages are found: "userfaultfd", "soft-dirty" or "none".
    draining: bool
    budget_seconds: float | None
    predicted_seconds: float  # From a trigger to a durable save.
    drained_bytes: int
    pending_bytes: int
    written_bytes: int  # By this supervisor.
    last_generation: int | None
    last_saved: float | None
    blockers: list[str]  # What would make a save fail.


def parse(answer: dict[str, Any]) -> Status:
    try:
        return msgspec.convert(answer, Status)
    except (msgspec.ValidationError, UnicodeError):
        raise garbled() from None
