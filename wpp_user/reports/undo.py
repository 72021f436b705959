"""What a restore would do to the job's files, and which generations can no longer be rewound.

All of it is read from the store by the process that asks, so it never holds up a supervisor.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Literal

import msgspec

from wpp_user.directory import UNDO, Directory
from wpp_user.errors import NoSave, StoreDamaged
from wpp_user.firmware import Firmware
from wpp_user.reports import space, store
from wpp_user.state.image import UndoState
from wpp_user.state.unsealed import read_image
from wpp_user.text import shown
from wpp_user.undo import traits
from wpp_user.undo.entries import AnyStep, Changed, Removed
from wpp_user.undo.history import LOST, History
from wpp_user.undo.plan import Change, Kind, Plan
from wpp_user.undo.record import Gap, Record
from wpp_user.undo.saved import open_copy

Cause = Literal["unrecorded", "given-up", "damaged", "passed", "blocked"]

# A running job writes logs and drops them while they are read, which can look like a loss.
_ATTEMPTS = 4


class FileChange(msgspec.Struct):
    path: str
    change: Kind  # What the job has done to it since the save.
    stream: bool  # Whether it is the job's standard output or error.


class Unrewindable(msgspec.Struct):
    generation: int
    cause: Cause
    reason: str


class Undo(msgspec.Struct):
    size_bytes: int  # Of the undo record, for all generations.
    unrewindable: list[Unrewindable] = []
    generation: int | None = None  # The one that the other fields are about.
    going_back: list[FileChange] = []
    staying: list[FileChange] = []  # Ahead of the save, and left as they are.
    foreign: list[str] = []  # Another program has changed these too, so a rewind is refused.
    needs_choice: Literal["server", "terminal"] | None = None  # Why a restore needs --changed-files.


def states_of(firmware: Firmware) -> dict[int, UndoState]:
    """By generation. One whose own records are damaged cannot be restored at all, and is left out."""
    states = {}
    for generation in firmware.generations():
        with suppress(StoreDamaged, NoSave):
            states[generation.number] = read_image(firmware, generation.number).undo
    return states


def _kept_states(directory: Directory) -> dict[int, UndoState]:
    with suppress(NoSave), store.open_saves(directory) as firmware:
        return states_of(firmware)
    return {}


def _gap_in(number: int, history: History, record: Record, *, is_newest: bool) -> Unrewindable | None:
    if record.damage:
        return Unrewindable(number, "damaged", record.damage)
    if record.gap is Gap.PASSED:
        return Unrewindable(number, "passed", "an earlier generation has been restored since")
    if record.gap is Gap.UNRECORDED:
        return Unrewindable(number, "unrecorded", "the job ran on with no undo record")
    if record.gap is None:
        return None
    # Older generations lose their logs to make room, and nothing marks that.
    if is_newest and LOST not in (kind for log, kind in history.kinds.items() if log >= record.position):
        return Unrewindable(number, "damaged", f"a part of {shown(history.path)} is missing")
    reason = "its undo record was given up, as on a full disk or past --undo-limit"
    return Unrewindable(number, "given-up", reason)


def _listed(changes: Iterable[Change]) -> list[FileChange]:
    return [FileChange(os.fsdecode(path), kind, stream) for path, kind, stream in sorted(changes)]


def _needs_choice(plan: Plan) -> Literal["server", "terminal"] | None:
    if plan.record.is_half_undone:
        return None
    changes_data = any(not each.stream for each in plan.changes.values())
    is_ahead = changes_data or plan.foreign or any(not each.stream for each in plan.repeats.values())
    if plan.record.traits & traits.SERVER == traits.SERVER and is_ahead:
        return "server"
    return "terminal" if plan.record.traits & traits.TYPED and changes_data else None


def describe(
    states: Mapping[int, UndoState],
    number: int,
    plan: Plan,
    policy: str | None = None,
    more: Iterable[Change] = (),
) -> Undo:
    """`policy` is the value of --changed-files. `more` goes back although the undo record does not say so."""
    history = plan.history
    found = Undo(space.usage(history.path).size, generation=number)
    for each, state in states.items():
        record = plan.record if each == number else Record(history, state)
        if gap := _gap_in(each, history, record, is_newest=each == max(states)):
            found.unrewindable.append(gap)
        elif each == number and plan.broken:
            path, cause = next(iter(plan.broken.items()))
            found.unrewindable.append(Unrewindable(each, "blocked", f"{shown(path)}: {cause}"))
    going_back, staying = {change.path: change for change in more}, dict(plan.repeats)
    if policy == "keep":
        staying |= plan.changes
    else:
        going_back |= plan.changes
        found.foreign = sorted(map(os.fsdecode, plan.foreign))
    found.going_back = _listed(going_back.values())
    found.staying = _listed(change for path, change in staying.items() if path not in going_back)
    found.needs_choice = None if policy else _needs_choice(plan)
    return found


def preview(directory: Directory, number: int | None = None) -> Undo:
    """For a restore without --changed-files, by default of the newest generation. Reads no file's bytes."""
    found = nothing = Undo(space.usage(directory.file(UNDO)).size)
    for _ in range(_ATTEMPTS):
        is_running, states = directory.is_locked(), _kept_states(directory)
        if (chosen := number or max(states, default=0)) not in states:
            return nothing
        history, earlier = History(directory.path), found.unrewindable
        try:
            plan = Plan(history, Record(history, states[chosen]), None, cut_appends=False)
        except FileNotFoundError:  # A file went between two looks at it.
            continue
        found = describe(states, chosen, plan)
        if not is_running:
            break
        found.foreign = []  # They are told by the time at which the job ended.
        if all(each in earlier for each in found.unrewindable):
            break
    return found


def _damage_to(history: History, step: AnyStep) -> str | None:
    if isinstance(step, Removed) and step.kept and not os.path.lexists(history.file(step.kept)):
        return f"the store has lost its copy of {shown(step.path)}"
    # The checksums of a log and of a generation cover the copies that are in them.
    if not isinstance(step, Changed | Removed) or not step.copy or not step.copy.layers:
        return None
    with suppress(StoreDamaged), open_copy(history, step.copy, step.node.size, lambda *_: None) as saved:
        if step.copy.digest is None or saved.digest() == step.copy.digest:
            return None
    return f"the store's copy of {shown(step.path)} is damaged"


def _check(directory: Directory, states: Mapping[int, UndoState], newest: int) -> Iterator[Unrewindable]:
    history = History(directory.path)
    checked: dict[int, str | None] = {}  # Generations share their later steps.
    for number, state in states.items():
        record = Record(history, state)
        if gap := _gap_in(number, history, record, is_newest=number == newest):
            yield gap
            continue
        for step in (*(record.held or ()), *record.steps.values()):
            if id(step) not in checked:
                checked[id(step)] = _damage_to(history, step)
            if damage := checked[id(step)]:
                yield Unrewindable(number, "damaged", damage)
                break


def verify(directory: Directory, numbers: Iterable[int]) -> dict[int, Unrewindable]:
    """Checks the logs and copies of these generations. Returns those that cannot be rewound."""
    found = dict.fromkeys(numbers)
    # Only what is found a second time, in a generation that is still kept, is not a running job's doing.
    for _ in range(1 + directory.is_locked()):
        states = _kept_states(directory)
        suspects = {number: state for number, state in states.items() if number in found}
        found = {each.generation: each for each in _check(directory, suspects, max(states, default=0))}
    return {number: each for number, each in found.items() if each}
