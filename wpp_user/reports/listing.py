"""The jobs, each in a line."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Literal

import msgspec

from wpp_user import directory as directories
from wpp_user.control import client
from wpp_user.control.address import Owner
from wpp_user.directory import DATA, FINISHED, JOB, UNDO, Directory
from wpp_user.errors import NoSave, WppError
from wpp_user.reports import set_aside, space, status, store
from wpp_user.reports.set_aside import SetAside
from wpp_user.text import explain

_PATIENCE = 2.0


class Entry(msgspec.Struct, kw_only=True):
    name: str | None = None  # None if the store lies elsewhere than those of named jobs.
    store: str
    # "empty": it ended unfinished and has no save. "unreadable": see `problem`.
    state: Literal["running", "saved", "finished", "empty", "unreadable"]
    command: list[str] = []
    started: float | None = None  # Times are in seconds since 1970.
    generation: int | None = None  # The newest.
    saved: float | None = None
    size_bytes: int | None = None  # What the store takes on its disk.
    host: str | None = None  # Where it runs, if that is another machine.
    problem: str | None = None
    undo_bytes: int = 0  # This and what is set aside are part of `size_bytes`.
    set_aside: SetAside | None = None


def entry(directory: Directory) -> Entry:
    found = Entry(store=os.fsdecode(directory.path), state="empty")
    if os.path.dirname(directory.path) == directories.home():
        found.name = os.fsdecode(directory.name)
    try:
        store.check(directory)
        _read_store(directory, found)
    except (WppError, OSError) as error:
        found.problem = str(error) if isinstance(error, WppError) else explain(error)
        if found.state != "running":
            found.state = "unreadable"
    return found


def _read_store(directory: Directory, found: Entry) -> None:
    found.command = list(map(os.fsdecode, directory.command()))
    found.started = os.stat(directory.file(JOB)).st_mtime
    owner = Owner.of(directory)
    if owner and not owner.is_here and directory.is_locked():
        found.state, found.host = "running", owner.host
    elif client.is_running(directory):
        found.state = "running"
    elif directory.has(FINISHED):
        found.state = "finished"
    found.undo_bytes = space.usage(directory.file(UNDO)).size
    found.set_aside = set_aside.measure(directory)
    if directory.has(DATA):
        found.size_bytes = _room_taken(directory)
    with suppress(NoSave), store.open_saves(directory) as firmware:
        newest = firmware.generations()[-1]
        found.generation, found.saved = newest.number, newest.time_ns / 1e9 or None
        found.size_bytes = found.size_bytes or firmware.size() + _room_taken(directory)
        if found.state == "empty":
            found.state = "saved"
        if not newest.time_ns:
            found.problem = f"generation {newest.number} is damaged; `wpp verify` says which are whole"


def _room_taken(directory: Directory) -> int:
    """The saves count even if a backup has given them another name."""
    total = space.usage(os.path.realpath(directory.path)).size
    with suppress(FileNotFoundError):
        data = os.lstat(directory.file(DATA))
        total += data.st_blocks * 512 * (data.st_nlink > 1)
    return total


def entries() -> list[Entry]:
    found = list(map(entry, directories.all_named()))
    listed = {os.path.realpath(each.store) for each in found}
    for _, (answer,) in client.ask_all([{"command": "status"}], _PATIENCE):
        path = client.store_in(answer)
        if path and isinstance(answer, dict) and os.path.realpath(path) not in listed:
            with suppress(WppError):
                found.append(_elsewhere(status.parse(answer)))
    return sorted(found, key=lambda each: (each.name is None, each.store))


def _elsewhere(running: status.Status) -> Entry:
    """The store may be another user's, and is then not opened."""
    found = entry(Directory(os.fsencode(running.store)))
    if found.state == "running":
        return found
    return Entry(
        store=running.store,
        state="running",
        command=running.command,
        started=running.started,
        generation=running.last_generation,
        saved=running.last_saved,
    )
