"""Decides which steps a call needs, from what the job has already changed since it went on from a save.

Only the first change to a file needs a step. What the job has made since needs none but for its name.
Forgetting any of this is safe: it only leads to more steps.
"""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from wpp_user.linux.fds import identity
from wpp_user.linux.file_calls import RENAME_EXCHANGE, RENAME_NOREPLACE, Action, FileCall
from wpp_user.state.files.inodes import birth
from wpp_user.undo.entries import ATTRIBUTES, CONTENTS, LENGTH, Level
from wpp_user.undo.lookup import Target, is_below, lstat, parent_of, with_ancestors
from wpp_user.undo.twins import Twins

Identity = tuple[int, int]
_NEW = CONTENTS + 1  # The level of a file that the job has made since the save.


class Create(NamedTuple):
    path: bytes
    link_to: int
    below: bytes  # The outermost of the new directories that lead to it, if it is in one.


class Remove(NamedTuple):
    target: Target
    twin: bytes  # Another name of the file, if one is known.


class Move(NamedTuple):
    target: Target
    to: Target
    exchange: bool


class Change(NamedTuple):
    target: Target
    level: Level
    is_open: bool  # The job has a descriptor for it already, whatever its mode says now.


Need = Create | Remove | Move | Change


@dataclass
class Intent:
    """What a call is about to do."""

    needs: list[Need] = field(default_factory=list)
    on_success: Callable[[], object] | None = None
    made: os.stat_result | None = None  # The new file, once the call has succeeded.


def is_directory(target: Target) -> bool:
    return target.stat is not None and stat.S_ISDIR(target.stat.st_mode)


class Epoch:
    def __init__(self, twins: Twins) -> None:
        # The paths that a rewind clears, with the inode that the job has left there.
        self.covered: dict[bytes, int] = {}
        self.vacant: dict[bytes, int] = {}  # Those of them where it has left nothing, and since when.
        # For each file, how much of it can be put back, and its time of birth.
        self._levels: dict[Identity, tuple[int, int]] = {}
        # New directories with nothing in them that a step needs to find again; each with the outermost.
        self._new_directories: dict[bytes, bytes] = {}
        self._twins = twins

    def __len__(self) -> int:
        return len(self.covered) + len(self._levels)

    def note_level(self, found: os.stat_result, born: int, level: int) -> None:
        self._levels[identity(found)] = level, born

    def birth_of(self, found: os.stat_result) -> int:
        return self._levels[identity(found)][1]

    def _level(self, target: Target) -> int:
        assert target.stat
        if is_directory(target) and target.path in self._new_directories:
            return _NEW
        level, born = self._levels.get(identity(target.stat), (0, 0))
        # Another program may have removed that file, and a stranger got its number.
        return level if level and born == _birth(target) else 0

    def _is_new_file(self, target: Target) -> bool:
        return not is_directory(target) and self._level(target) == _NEW

    def intent(self, call: FileCall, target: Target, other: Target | None) -> Intent:
        action, found = call.action, target.stat
        if action == Action.OPEN:
            return self._open(call.flags, target)
        if found is None:
            return self._create(target) if action == Action.CREATE else Intent()
        if action == Action.OVERWRITE:
            return self._change(target, CONTENTS, not call.path) if stat.S_ISREG(found.st_mode) else Intent()
        if action == Action.ATTRIBUTES:
            return self._change(target, ATTRIBUTES)
        if action == Action.LINK and other and other.path and other.stat is None:
            return self._link(target, other)
        if action == Action.REMOVE and target.path:
            return self._remove(target)
        if action == Action.RENAME and other and target.path and other.path:
            return self._rename(target, other, call.flags)
        return Intent()

    def _open(self, flags: int, target: Target) -> Intent:
        if target.stat is None:
            return self._create(target) if flags & os.O_CREAT else Intent()
        fails = flags & os.O_CREAT and flags & os.O_EXCL
        if fails or not stat.S_ISREG(target.stat.st_mode) or not flags & (os.O_ACCMODE | os.O_TRUNC):
            return Intent()
        return self._change(target, LENGTH if flags & os.O_APPEND and not flags & os.O_TRUNC else CONTENTS)

    def _change(self, target: Target, level: Level, is_open: bool = False) -> Intent:
        if self._level(target) >= level:
            return Intent()

        def note() -> None:
            assert target.stat
            self.note_level(target.stat, _birth(target), level)
            self._pin(target.path)

        return Intent([Change(target, level, is_open)], note)

    def _name(self, path: bytes, link_to: int = 0) -> list[Need]:
        if path in self.covered:
            return []
        return [Create(path, link_to, self._new_directories.get(parent_of(path), b""))]

    def _create(self, target: Target) -> Intent:
        def note() -> None:
            if found := lstat(path):
                made.made = found
                self._cover(path, found.st_ino)
                if stat.S_ISDIR(found.st_mode):
                    self._new_directories[path] = self._new_directories.get(parent_of(path), path)
                else:
                    self.note_level(found, birth(path, follow=False), _NEW)
            else:
                self._cover(path, 0)

        path = target.path
        made = Intent(self._name(path), note)
        return made

    def _link(self, target: Target, name: Target) -> Intent:
        found = target.stat
        assert found
        if not found.st_nlink or self._is_new_file(target):
            return self._create(name)

        def note() -> None:
            self._cover(name.path, found.st_ino)
            self._twins.note_link(found, target.path, name.path)

        return Intent(self._name(name.path, found.st_ino), note)

    def _remove(self, target: Target) -> Intent:
        found, path = target.stat, target.path
        assert found
        is_new = self._level(target) == _NEW
        twin = b"" if is_new or is_directory(target) or found.st_nlink < 2 else self._twins.find(path, found)

        def note() -> None:
            if not is_new:
                self._pin(path)
                self._pin(twin)
            elif found.st_nlink == 1:
                self._levels.pop(identity(found), None)
            self._new_directories.pop(path, None)
            if not is_new or path in self.covered:
                self._cover(path, 0)

        return Intent([] if is_new else [Remove(target, twin)], note)

    def _rename(self, target: Target, to: Target, flags: int) -> Intent:
        found = target.stat
        assert found
        if to.stat and (flags & RENAME_NOREPLACE or identity(to.stat) == identity(found)):
            return Intent()
        if flags & RENAME_EXCHANGE:
            return (
                Intent([Move(target, to, True)], lambda: self._moved(target, to, True))
                if to.stat
                else Intent()
            )
        replaced = self._remove(to) if to.stat else Intent()
        is_new = self._is_new_file(target)
        if not is_new:
            replaced.needs.append(Move(target, to, False))
        elif not to.stat:
            replaced.needs += self._name(to.path)

        def note() -> None:
            if replaced.on_success:
                replaced.on_success()
            if not is_new:
                self._moved(target, to, False)
                return
            if not to.stat or to.path in self.covered:
                self._cover(to.path, found.st_ino)
            if target.path in self.covered:
                self._cover(target.path, 0)

        return Intent(replaced.needs, note)

    def _moved(self, target: Target, to: Target, exchanged: bool) -> None:
        """From now on each change at either place needs a step, so that the move can be undone."""
        for end in (target, to):
            self._pin(end.path)
            self.uncover(end.path)
            if exchanged and end.stat and self._levels.get(identity(end.stat), (0,))[0] == _NEW:
                del self._levels[identity(end.stat)]
            if is_directory(target) or is_directory(to):
                for path in [path for path in self.covered if is_below(path, end.path)]:
                    self.uncover(path)

    def _cover(self, path: bytes, inode: int) -> None:
        self.covered[path] = inode
        if inode:
            self.vacant.pop(path, None)
        else:
            self.vacant[path] = time.time_ns()

    def uncover(self, path: bytes) -> None:
        self.covered.pop(path, None)
        self.vacant.pop(path, None)
        self._new_directories.pop(path, None)

    def _pin(self, path: bytes) -> None:
        """A step needs the directories above this path, so they may no longer go without a step."""
        pinned = [name for name in with_ancestors(path) if self._new_directories.pop(name, None)]
        if pinned:
            for name, outermost in self._new_directories.items():
                if outermost in pinned:
                    above = [each for each in with_ancestors(name) if each in self._new_directories]
                    self._new_directories[name] = above[-1]


def _birth(target: Target) -> int:
    return birth(target.source, follow=not target.path)
