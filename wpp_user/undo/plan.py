"""Holds a generation's undo record against the files as they are now. Changes nothing."""

from __future__ import annotations

import os
import stat
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple

from wpp_user.linux.fds import closing
from wpp_user.state.files import filesystems
from wpp_user.state.files.contents import samples
from wpp_user.state.files.inodes import birth, open_to_read
from wpp_user.undo import ended
from wpp_user.undo.entries import CONTENTS, LENGTH, AnyStep, Changed, Created, Moved, Removed
from wpp_user.undo.history import History, boot_id
from wpp_user.undo.lookup import is_below, parent_of, with_ancestors
from wpp_user.undo.nodes import has_attributes
from wpp_user.undo.places import GONE, is_hidden, is_node, look, present_places
from wpp_user.undo.record import Key, Record
from wpp_user.undo.saved import open_copy

Kind = Literal["created", "removed", "replaced", "moved", "changed", "appended", "attributes"]
Loader = Callable[[int, int, int], None]
Inode = tuple[int, int]  # Its number and time of birth.

_NEVER = 2**63
_SECOND = 10**9
# A supervisor touches its log each second. Another machine may have seen that later, and has its own clock.
_SLACK_HERE, _SLACK_ELSEWHERE = 10 * _SECOND, 120 * _SECOND
# For a file system that stamps files by a server's clock.
_SLACK_OF_A_SERVER = 2 * _SECOND
_OWN_CLOCK = {*filesystems.DISKS, *filesystems.IN_MEMORY, filesystems.OVERLAY}


class Change(NamedTuple):
    path: bytes
    kind: Kind
    stream: bool = False


class Plan:
    """Without a `load` for the generation's copies it goes by sizes and timestamps, which is quick.

    With `cut_appends`, files that the job has only appended to go back too.
    """

    def __init__(self, history: History, record: Record, load: Loader | None, *, cut_appends: bool) -> None:
        self.history, self.record, self.load, self._cut_appends = history, record, load, cut_appends
        self.changes: dict[bytes, Change] = {}  # What would go back.
        self.repeats: dict[bytes, Change] = {}  # Appended to, and left as they are.
        self.foreign: dict[bytes, None] = {}  # Changed by another program too.
        self.broken: dict[bytes, str] = {}  # What cannot go back, and why.
        self.as_saved: set[bytes] = set()  # Known to be as they were at the save, now or once undone.
        self.is_copy = False  # Whether the store is a copy, as the files then are too.
        self._slacks: dict[int, int] = {}
        self._ended = self._find_end()
        self.unlisted = list(record.unlisted(self._ended))
        last = max(history.kinds, default=0) + 1
        self.steps: list[tuple[Key, AnyStep]] = [  # Oldest first.
            *(((record.first, 0), file) for file in record.held or ()),
            *record.steps.items(),
            *(((last, index), step) for index, step in enumerate(self.unlisted, 1)),
        ]
        self.steps = [] if record.gap else self.steps
        self._examine()

    def _find_end(self) -> int:
        if not self.record.last_run or self.record.is_half_undone:
            return _NEVER
        number, header = self.record.last_run
        try:
            self.is_copy = os.stat(self.history.path).st_ino != header.inode
            touched = os.stat(self.history.numbered(number)).st_mtime_ns
        except FileNotFoundError:
            return _NEVER
        if self.is_copy:
            return touched + _SLACK_ELSEWHERE
        if noted := ended.noted_end(os.path.dirname(self.history.path), header.time):
            return noted
        if header.boot == boot_id():
            return touched + _SLACK_HERE
        if header.host != os.uname().nodename:
            return touched + _SLACK_ELSEWHERE
        # The clock of a machine that has just booted may be off by a second, or by years.
        return booted + _SECOND if (booted := ended.boot_time()) > touched else _NEVER

    def _examine(self) -> None:
        places = present_places([step for _, step in self.steps])
        by_inode: dict[Inode, list[tuple[Changed, bytes]]] = {}
        self.names = Counter(step.path for _, step in self.steps if not isinstance(step, Changed))
        self.names.update(step.to for _, step in self.steps if isinstance(step, Moved))
        self._created = {
            place for (_, s), place in zip(self.steps, places, strict=True) if isinstance(s, Created)
        }
        self._dropped: set[int] = set()
        for (_, step), place in zip(self.steps, places, strict=True):
            if isinstance(step, Changed):
                by_inode.setdefault((step.node.inode, step.node.born), []).append((step, place))
            elif isinstance(step, Created):
                self._created_one(step, place)
            elif isinstance(step, Removed):
                self._removed(step, place)
            else:
                self._moved(step, place)
        for steps in by_inode.values():
            if not self._changed(steps):
                self._dropped.update(id(step) for step, _ in steps)
        self.present_files = [
            place
            for (_, step), place in zip(self.steps, places, strict=True)
            if self.changes.keys() & {step.path, place} and id(step) not in self._dropped and look(place)
        ]
        self.steps = [each for each in self.steps if id(each[1]) not in self._dropped] if self.changes else []

    def _note(self, path: bytes, kind: Kind, stream: bool = False) -> None:
        self.changes.setdefault(path, Change(path, kind, stream))

    def _is_foreign(self, path: bytes, found: os.stat_result) -> bool:
        if self.record.is_half_undone:
            return False
        if stat.S_ISDIR(found.st_mode):
            return not self.is_copy and birth(path) > self._ended
        slack = self._slack(path, found.st_dev)
        if (found.st_mtime_ns if self.is_copy else found.st_ctime_ns) > self._ended + slack:
            return True
        foreign = self.record.foreign
        return bool(foreign) and (found.st_ino, birth(path, follow=False)) in foreign

    def _slack(self, path: bytes, device: int) -> int:
        """The job's end is known by the clock of the store's file system."""
        if device not in self._slacks:
            self._slacks[device] = _SLACK_OF_A_SERVER
            with suppress(OSError):
                magics = {filesystems.magic_of(each) for each in (parent_of(path), self.history.path)}
                if magics <= _OWN_CLOCK or os.stat(self.history.path).st_dev == device:
                    self._slacks[device] = 0
        return self._slacks[device]

    def _came_after_the_job(self, step: AnyStep, place: bytes, found: os.stat_result) -> bool:
        vacated = self.record.vacated.get(step.path, _NEVER) if place == step.path else _NEVER
        return not self.is_copy and (birth(place, follow=False) or found.st_ctime_ns) > vacated

    def _created_one(self, step: Created, place: bytes) -> None:
        if not (found := look(place)):
            return
        is_foreign = self._is_foreign(place, found)
        if self._came_after_the_job(step, place, found) or (is_foreign and stat.S_ISDIR(found.st_mode)):
            self._dropped.add(id(step))
        elif is_foreign:
            self.foreign[place] = None
        else:
            self._note(place, "created")

    def _removed(self, step: Removed, place: bytes) -> None:
        found = look(place)
        if found and is_node(place, found, step.node):
            return
        if found and (self._is_foreign(place, found) or self._came_after_the_job(step, place, found)):
            self.foreign[place] = None
        elif step.kept and not os.path.lexists(self.history.file(step.kept)):
            self.broken[step.path] = "the store has lost its copy"
        self._check_directory(step, place)
        self._note(step.path, "replaced" if found else "removed")
        self.as_saved.add(step.path)

    def _moved(self, step: Moved, place: bytes) -> None:
        source = look(step.path)
        if source and source.st_ino == step.inode:
            return
        found = look(place)
        if found and not step.is_directory and self._is_foreign(place, found):
            self.foreign[place] = None
        # Only another step can explain that the place which the file has left is taken again.
        is_explained = sum(self.names[name] for name in with_ancestors(step.path)) > 1
        if source and not (step.exchanged_for or is_explained or self.is_copy or self.record.is_half_undone):
            self.foreign[step.path] = None
        self._note(step.path, "moved")
        self.as_saved.add(step.path)

    def _check_directory(self, step: AnyStep, place: bytes) -> None:
        directory = parent_of(place)
        if place.startswith(GONE) or (os.path.realpath(directory) == directory and os.path.isdir(directory)):
            return
        if os.path.lexists(directory) and self.names.keys().isdisjoint(with_ancestors(parent_of(step.path))):
            self.broken[step.path] = "the way to it now leads through a symbolic link"

    def _changed(self, steps: list[tuple[Changed, bytes]]) -> bool:
        """Returns whether the steps of one file are to be undone. The first says what it must become."""
        first, place = steps[0]
        if place in self._created:
            return True
        level = max(step.level for step, _ in steps)
        only_appends = level == LENGTH and all(step.appends or step.level < LENGTH for step, _ in steps)
        stays = only_appends and not self._cut_appends and not any(step.temporary for step, _ in steps)
        if place.startswith(GONE) or is_below(place, self.history.path):
            if stays:
                self.repeats[first.path] = Change(first.path, "appended", first.stream)
            else:
                self._note(first.path, "changed", first.stream)
            return not stays
        if not (found := look(place)):
            return is_hidden(place) or self._missing(first)
        self._check_directory(first, place)
        # An overlay gives a file a new time of birth at its first change.
        is_same = (
            is_node(place, found, first.node) if os.major(found.st_dev) else found.st_ino == first.node.inode
        )
        is_same |= self.is_copy or self.record.is_half_undone
        is_same &= stat.S_IFMT(found.st_mode) == stat.S_IFMT(first.node.mode)
        is_foreign = not is_same or self._is_foreign(place, found)
        earliest = next((step for step, _ in steps if step.level >= LENGTH), first)
        if self._has_bytes(earliest, level, place, found):
            if level >= LENGTH:
                self.as_saved.add(first.path)
            if is_foreign or has_attributes(place, found, first.node):
                return False
            self._note(first.path, "attributes", first.stream)
            return True
        can_be_cut = level == CONTENTS or self._begins_as_saved(earliest, place, found)
        if stays or (first.stream and (is_foreign or not can_be_cut)):
            if found.st_size > earliest.node.size:
                self.repeats[place] = Change(place, "appended", first.stream)
            return False
        if is_foreign or (only_appends and not can_be_cut):
            self.foreign[place] = None
        elif not can_be_cut:
            self.broken[place] = "it was too large to copy, and has been overwritten"
        self._note(first.path, "appended" if only_appends else "changed", first.stream)
        self.as_saved.add(first.path)
        return True

    def _missing(self, step: Changed) -> bool:
        """What the generation has a copy of, the restore itself makes again after a reboot."""
        if not step.copy or step.stream or (step.volatile and step.copy.space):
            return False
        self._note(step.path, "removed")
        self.as_saved.add(step.path)
        return True

    def _has_bytes(self, step: Changed, level: int, place: bytes, found: os.stat_result) -> bool:
        if level < LENGTH:
            return True
        if found.st_size != step.node.size or not stat.S_ISREG(found.st_mode):
            return False
        same_time = found.st_mtime_ns == step.node.modified
        if not step.copy:
            return same_time and level == LENGTH
        if not self.load:
            return same_time
        # After a power cut a write may be on the disk without its timestamp, and a mapping need not set one.
        with (
            suppress(PermissionError),
            closing(open_to_read(place)) as fd,
            open_copy(self.history, step.copy, step.node.size, self.load) as saved,
        ):
            return next(saved.differences(fd), None) is None
        return False

    def _begins_as_saved(self, step: Changed, place: bytes, found: os.stat_result) -> bool:
        if found.st_size < step.node.size or not stat.S_ISREG(found.st_mode):
            return False
        if not self.load:
            return True
        with suppress(PermissionError), closing(open_to_read(place)) as fd:
            return step.samples in (None, samples(fd, step.node.size))
        return True
