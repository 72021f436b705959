"""How a running job stands if the power fails now."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import msgspec

from wpp_user.control.client import garbled
from wpp_user.directory import Directory
from wpp_user.errors import WppError
from wpp_user.reports import set_aside, undo
from wpp_user.reports.set_aside import SetAside
from wpp_user.reports.undo import Undo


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
    undo: Undo | None = None  # None if the store cannot be read, as another user's.
    set_aside: SetAside | None = None


def parse(answer: dict[str, Any]) -> Status:
    try:
        return msgspec.convert(answer, Status)
    except (msgspec.ValidationError, UnicodeError):
        raise garbled() from None


def add_files(status: Status, directory: Directory) -> None:
    """The supervisor's answer is worth having even if the store cannot be read."""
    with suppress(WppError, OSError):
        directory.check_access()
        status.set_aside = set_aside.measure(directory)
        status.undo = undo.preview(directory)
