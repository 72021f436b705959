"""Turns what a call needs into steps in the log, and sees to it that they reach the disk before the call."""

from __future__ import annotations

import errno
import itertools
import os
import stat
import time
from contextlib import suppress

from wpp_user.linux.file_calls import Action, FileCall
from wpp_user.state.context import Job
from wpp_user.state.files.kept_links import KeptLinks
from wpp_user.state.files.temporary import Temporaries
from wpp_user.text import shown
from wpp_user.undo import entries
from wpp_user.undo.copies import make_durable
from wpp_user.undo.entries import CONTENTS, LENGTH, AnyStep, Changed, Copy, Created, Moved, Removed, User
from wpp_user.undo.epoch import Change, Create, Move, Need, Remove, is_directory
from wpp_user.undo.history import Writer
from wpp_user.undo.images import Images, sample
from wpp_user.undo.log import sync_directory
from wpp_user.undo.lookup import Target, parent_of, with_ancestors
from wpp_user.undo.nodes import node_of, user_of


class _NotYet(Exception):
    """A copy is being made in the background."""


class StepMaker:
    def __init__(self, job: Job, history: Writer, images: Images) -> None:
        self._job, self._history, self._images = job, history, images
        self._unflushed: dict[bytes, User | None] = {}
        # Names whose last change may not be on the disk yet: since the last freeze, and before it.
        self._filled: list[set[bytes]] = [set(), set()]
        self._vacated: list[set[bytes]] = [set(), set()]

    def write(self, tid: int, needs: list[Need]) -> dict[int, AnyStep] | None:
        """Returns the steps by their indexes, or None if the call has to wait for a copy."""
        history, first = self._history, needs[0]
        if isinstance(first, Create) and first.below in self._unflushed:
            self._sync_earlier([first.path], self._vacated)
            created = Created(first.path, self._unflushed[first.below], first.link_to)
            return {history.append(created): created}
        user = user_of(tid)
        try:
            steps = [step for need in needs if (step := self._step(need, user))]
        except _NotYet:
            return None
        self._images.forget_ready()
        make_durable(history, [s.copy for s in steps if isinstance(s, Changed | Removed) and s.copy])
        if isinstance(first, Create) and first.below:
            history.append(entries.Unflushed(first.below, user, time.time_ns()))
            self._unflushed[first.below] = user
        elif not isinstance(first, Create):
            history.check_room()
            # A rewind looks for unlisted names by the paths that directories had when the log ended.
            if any(isinstance(step, Moved) and step.is_directory for step in steps):
                self.end_unflushed()
        written = {history.append(step): step for step in steps}
        assert history.log
        history.log.sync()
        return written

    def _step(self, need: Need, user: User | None) -> AnyStep | None:
        if isinstance(need, Create):
            self._sync_earlier([need.path], self._vacated)
            return Created(need.path, user, need.link_to)
        other = need.to.path if isinstance(need, Move) else need.twin if isinstance(need, Remove) else b""
        self._sync_earlier([need.target.path, other], self._vacated + self._filled)
        found = need.target.stat
        assert found
        if isinstance(need, Move):
            exchanged = need.to.stat.st_ino if need.exchange and need.to.stat else 0
            directory = is_directory(need.target) or is_directory(need.to)
            return Moved(need.target.path, user, need.to.path, found.st_ino, directory, exchanged)
        if isinstance(need, Remove):
            return self._removed(need, found, user)
        return self._changed(need, found, user)

    def _removed(self, need: Remove, found: os.stat_result, user: User | None) -> Removed | None:
        path = need.target.path
        step = Removed(path, user, node_of(path, found), twin=need.twin)
        step.temporary = path in self._job.part(Temporaries)
        if stat.S_ISREG(found.st_mode) and not step.twin:
            if not os.access(parent_of(path), os.W_OK):
                return None  # The call will fail.
            step.kept = self._images.link(path, found)
            step.copy = None if step.kept else self._copy(need.target, found)
        return step

    def _changed(self, need: Change, found: os.stat_result, user: User | None) -> Changed | None:
        path, source = need.target.path, need.target.source
        if not path:
            # The save has its own copy of a deleted file, but an older generation may get its name back.
            if kept := self._job.part(KeptLinks).of(found):
                path, user = kept[0], None
            elif found.st_nlink and stat.S_ISREG(found.st_mode):
                raise OSError(
                    errno.ENOENT, f"the job changes {shown(os.readlink(source))}, which has another name"
                )
            else:
                return None
        if need.level >= LENGTH and not need.is_open and not os.access(source, os.W_OK):
            return None  # The call will fail.
        step = Changed(path, user, node_of(source, found), need.level, appends=need.level == LENGTH)
        step.temporary = path in self._job.part(Temporaries)
        if need.level == LENGTH:
            step.samples = sample(source, found.st_size)
        elif need.level == CONTENTS:
            step.copy = self._copy(need.target, found)
        return step

    def _copy(self, target: Target, found: os.stat_result) -> Copy:
        if not self._images.is_quick(found):
            self._images.copy_in_background(target.source, found)
            raise _NotYet
        return self._images.copy(target.source, found)

    def note_names(self, call: FileCall, target: Target, other: Target | None, *, vacated: bool) -> None:
        """For a call that has succeeded. `vacated` says that what lost its name is needed by a step."""
        if call.action in (Action.REMOVE, Action.RENAME) and vacated:
            self._vacated[0].update((target.path, (other or target).path))
        if call.action != Action.REMOVE and (other or not target.stat):
            self._filled[0].add((other or target).path)
        if call.action in (Action.REMOVE, Action.RENAME):
            self._filled[0].discard(target.path)

    def _sync_earlier(self, paths: list[bytes], changed: list[set[bytes]]) -> None:
        """After a power cut the disk may lag behind the log. A step must not meet an even older file."""
        if any(changed):
            for name in itertools.chain.from_iterable(map(with_ancestors, paths)):
                if any(name in names for names in changed):
                    _sync_parent(name)
                    for names in self._vacated + self._filled:
                        names.discard(name)

    def sync_names(self) -> None:
        for directory in {parent_of(name) for names in self._vacated + self._filled for name in names}:
            _sync_parent(directory + b"/.")
        self._filled, self._vacated = [set(), set()], [set(), set()]

    def end_unflushed(self) -> bool:
        """Returns whether the log should now be synced."""
        if was_open := bool(self._unflushed):
            self._unflushed.clear()
            self._history.append(entries.Flushed())
        return was_open

    def end_log(self) -> None:
        """At a freeze. The next log's first flush comes too late for the entries of this one."""
        if log := self._history.log:
            self.end_unflushed()
            log.sync()
        self._unflushed.clear()
        for names in (self._filled, self._vacated):
            names[:] = set(), names[0] | names[1]

    def committed(self) -> None:
        """The save has flushed all that came before its freeze."""
        self._filled[1], self._vacated[1] = set(), set()


def _sync_parent(path: bytes) -> None:
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            sync_directory(parent_of(path))
    except PermissionError:
        os.sync()
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
