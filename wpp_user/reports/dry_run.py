"""Finds all that would stop a restore, and changes nothing."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import msgspec

from wpp_user import foreground
from wpp_user.directory import Directory
from wpp_user.errors import NoSave, StoreDamaged, WppError
from wpp_user.firmware import Firmware
from wpp_user.reports import listing, probes, set_aside, store, undo, verification
from wpp_user.reports.set_aside import SetAside
from wpp_user.reports.undo import Undo
from wpp_user.restore.rebuild import Restore
from wpp_user.results import Listener
from wpp_user.state.context import Job
from wpp_user.state.files.verdicts import Action
from wpp_user.state.image import decode
from wpp_user.state.streams import Streams
from wpp_user.supervisor import resume
from wpp_user.text import shown
from wpp_user.undo.plan import Change, Kind

_WAIT_FOR_THE_END = 10.0
# What has happened to a file that the restore takes back from the save itself.
_CHANGES: dict[Action, Kind] = {Action.CUT: "appended", Action.REWIND: "changed", Action.CREATE: "removed"}


class DryRun(msgspec.Struct):
    store: str
    generation: int | None  # None if there is none to restore.
    obstacles: list[str]
    undo: Undo | None = None  # What the restore would do to the job's files, were nothing in its way.
    set_aside: SetAside | None = None


def dry_run(
    directory: Directory,
    program: foreground.Path | None,
    number: int | None,
    settings: Mapping[str, Any],
    listener: Listener,
) -> DryRun:
    changes, device, changed_files = foreground.split(settings)
    wish = resume.Wish(changes, None if program is None else os.fsencode(program), number, changed_files)
    store.check(directory)
    found = DryRun(os.fsdecode(directory.path), None, [], set_aside=set_aside.measure(directory))
    try:
        found.obstacles += _being_in_use(directory)
        with store.open_saves(directory, device) as firmware:
            try:
                resume.choose(directory, firmware, number)
            except NoSave as error:
                if number is not None:
                    raise
                found.obstacles.append(str(error))
            found.generation = number or firmware.generations()[-1].number
            for obstacle in _of_generation(directory, firmware, found.generation, wish, listener, found):
                found.obstacles.append(obstacle)
    except WppError as error:
        found.obstacles.append(str(error))
    return found


def _being_in_use(directory: Directory) -> list[str]:
    """A job that has just been persisted holds its ports until its memory is freed, so that is waited for."""
    deadline = time.monotonic() + _WAIT_FOR_THE_END
    while directory.is_locked():
        entry = listing.entry(directory)
        if entry.state == "running" or time.monotonic() > deadline:
            where = f" on {shown(entry.host)}" if entry.host else ""
            return [f"{directory} is running{where}; persist it first"]
        time.sleep(0.01)
    return []


def _of_generation(
    directory: Directory,
    firmware: Firmware,
    number: int,
    wish: resume.Wish,
    listener: Listener,
    found: DryRun,
) -> Iterator[str]:
    """Yields the obstacles, and sets `found.undo`."""
    damage = verification.damage_in(firmware, number, listener)
    if damage:
        good = resume.newest_good(firmware, number)
        yield damage + (
            f" Generation {good.number} is whole; add --generation {good.number}." if good else ""
        )
    with suppress(*[StoreDamaged] * bool(damage)), ExitStack() as scope:
        image = decode(firmware.read_metadata(number))
        yield from resume.wrong_program(image, wish.program)
        streams = Streams()
        for fd in streams.copies.values():
            scope.callback(os.close, fd)
        job = Job(firmware, directory.path, streams, listener.warn)
        job.isolated = probes.namespace_denial() is None
        restore = scope.enter_context(Restore(job, number, image, resume.policy_of(wish)))
        yield from restore.obstacles()
        more = [Change(path, _CHANGES[action]) for path, action in restore.files.going_back.items()]
        states = undo.states_of(firmware)
        found.undo = undo.describe(states, number, restore.undo.plan, wish.changed_files, more)
    if found.undo and directory.is_locked():
        # The job has dropped the logs of the generations that it has replaced meanwhile.
        found.undo.unrewindable, found.undo.foreign = undo.preview(directory, number).unrewindable, []
