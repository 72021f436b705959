"""Reads the undo record of one generation: the steps since it that are not undone yet."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from enum import Enum, auto

from wpp_user.errors import StoreDamaged
from wpp_user.state.image import UndoState
from wpp_user.undo import entries
from wpp_user.undo.entries import AnyStep, Changed, Created, Entry, Header, Moved, Removed, Step, Unflushed
from wpp_user.undo.history import LOG, LOST, History, boot_id
from wpp_user.undo.lookup import lstat

Key = tuple[int, int]  # A log, and an index in it.
_TICK_NS = 20_000_000  # Timestamps of files lag behind the clock by less than this.


class Gap(Enum):
    """Why a record does not lead back to its generation."""

    UNRECORDED = auto()  # The job ran on while its calls were not intercepted.
    LOST = auto()  # The record was given up, or is damaged.
    PASSED = auto()  # The files have been rewound to an earlier generation.


class Record:
    def __init__(self, history: History, state: UndoState) -> None:
        self.position = state.position
        self.traits = state.traits
        self.gap: Gap | None = None
        self.damage = ""
        self.steps: dict[Key, AnyStep] = {}  # Oldest first.
        self.held: list[Changed] | None = None
        self.foreign: set[tuple[int, int]] = set()
        self.vacated: dict[bytes, int] = {}
        self.is_half_undone = False
        self.spent_links: list[bytes] = []  # Of the steps that are undone.
        self.last_run: tuple[int, Header] | None = None  # The last log that the job ran with.
        self._unflushed: list[tuple[Key, Unflushed, Header]] = []
        numbers = [number for number in history.kinds if number >= state.position]
        self.first = max(state.position, 1)
        expected = state.position
        for number in numbers:
            if number != expected and expected > 0:
                self._break(Gap.LOST)
            self._read(history, number)
            expected = number + 1
        if state.runs_on and self.held is None and not self.gap:
            self.gap = Gap.LOST if numbers and state.position > 0 else Gap.UNRECORDED

    def _break(self, gap: Gap) -> None:
        if self.gap in (None, Gap.UNRECORDED):
            self.gap = gap

    def _read(self, history: History, number: int) -> None:
        if history.kinds[number] != LOG:
            self._break(Gap.LOST if history.kinds[number] == LOST else Gap.UNRECORDED)
            return
        try:
            found = history.entries(number)
        except FileNotFoundError:  # The job is running, and has dropped it.
            found = []
            self._break(Gap.LOST)
        except StoreDamaged as error:
            found, self.damage = [], str(error)
            self._break(Gap.LOST)
        if found and isinstance(header := found[0], Header):
            for index, entry in enumerate(found):
                self._take((number, index), entry, header)

    def _take(self, key: Key, entry: Entry, header: Header) -> None:
        if isinstance(entry, Step):
            self.steps[key] = entry
            self.vacated.pop(entry.to if isinstance(entry, Moved) else entry.path, None)
            self.last_run = self.last_run if self.is_half_undone else (key[0], header)
        elif isinstance(entry, entries.Held):
            self._take_held(key, entry)
            self.last_run, self.is_half_undone = (key[0], header), False
        elif isinstance(entry, entries.Cancelled):
            for index in entry.indexes:
                self.steps.pop((key[0], index), None)
        elif isinstance(entry, entries.Vacated):
            self.vacated[entry.path] = entry.time
        elif isinstance(entry, entries.Foreign):
            self.foreign.add((entry.inode, entry.born))
        elif isinstance(entry, Unflushed):
            self._unflushed.append((key, entry, header))
        elif isinstance(entry, entries.Flushed):
            self._unflushed.clear()
        elif isinstance(entry, entries.Traits):
            self.traits |= entry.flags
        elif isinstance(entry, entries.Rewinding):
            self.is_half_undone = True
            if entry.first < self.position:
                self._break(Gap.PASSED)
        elif isinstance(entry, entries.Undone):
            while self.steps and next(reversed(self.steps)) >= (entry.log, entry.index):
                if isinstance(step := self.steps.popitem()[1], Removed) and step.kept:
                    self.spent_links.append(step.kept)
            if entry.is_last:
                self.is_half_undone, self.foreign, self.vacated = False, set(), {}

    def _take_held(self, key: Key, entry: entries.Held) -> None:
        """A file that is open at a later save was opened after this one, and has a step from then."""
        if entry.position == self.position:
            if self.gap and entry.restored:
                # The user has accepted the files as they were at that restore.
                self.gap, self.steps, self.foreign, self.first = None, {}, set(), key[0]
            self.held = entry.files
        elif entry.restored and entry.position < self.position and any(map(_was_written, entry.files)):
            self._break(Gap.PASSED)

    def unlisted(self, ended: int) -> Iterator[Created]:
        """Steps for the names in new directories whose own steps the power cut may have lost."""
        found_already = set()
        for since, mark, header in self._unflushed:
            if header.boot == boot_id() or os.path.realpath(mark.path) != mark.path:
                continue
            later = [step for key, step in self.steps.items() if key > since]
            known = {
                step.to if isinstance(step, Moved) else step.path for step in later
            } - self.vacated.keys()
            waiting = [mark.path]
            for directory in waiting:
                for path, found in _names_in(directory):
                    is_new = mark.time - _TICK_NS <= found.st_ctime_ns <= ended
                    if is_new and path not in known and path not in found_already:
                        found_already.add(path)
                        self.vacated.pop(path, None)
                        yield Created(path, mark.user)
                    if stat.S_ISDIR(found.st_mode):
                        waiting.append(path)


def _names_in(directory: bytes) -> list[tuple[bytes, os.stat_result]]:
    try:
        with os.scandir(directory) as names:
            return [(name.path, name.stat(follow_symlinks=False)) for name in names]
    except OSError:
        return []


def _was_written(file: Changed) -> bool:
    found = None if file.stream or file.appends else lstat(file.path)
    return found is not None and (found.st_size, found.st_mtime_ns) != (file.node.size, file.node.modified)
