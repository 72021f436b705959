"""Lets the job's file calls through one at a time, each once its steps are durable.

While one call is under way no other changes a name, so a path still means what it meant when its step was
written. Before the first save there is nothing to go back to, and only names are noted.
"""

from __future__ import annotations

import os
import select
import stat
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from wpp_user.linux import file_calls, procfs
from wpp_user.linux.file_calls import RENAME_EXCHANGE, Action, FileCall
from wpp_user.linux.tracer import Event, EventKind
from wpp_user.options import Options
from wpp_user.state.context import Job
from wpp_user.state.files.disks import Disks
from wpp_user.state.files.temporary import Temporaries
from wpp_user.text import explain, shown
from wpp_user.undo import traits
from wpp_user.undo.lookup import Target, is_below, resolve

if TYPE_CHECKING:  # A job that is never saved need not load it.
    from wpp_user.undo.recorder import Recorder

# A call that takes longer has long found its file, and may be waiting for one of the others.
_PATIENCE = 1.0
_NEVER = float("inf")
_NAMING = (Action.CREATE, Action.LINK, Action.REMOVE, Action.RENAME)

Outcome = Callable[[int], None]  # Is given the call's result.


class _UnderWay(NamedTuple):
    pid: int
    outcomes: list[Outcome]


class Gate:
    """Only the tracer's thread uses it. `on_wake` is for when `fd` is readable, and `advance` follows it."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.recorder: Recorder | None = None  # While there is a save to go back to.
        self.on_first_change: Callable[[], None] | None = None
        # For the calls that can change a file's bytes without making a page dirty.
        self.on_resize: Callable[[os.stat_result], None] | None = None
        self.traits = 0
        self._store = os.path.realpath(job.store)
        self._disks, self._temporaries = job.part(Disks), job.part(Temporaries)
        self._waiting: deque[Event] = deque()
        self._under_way: dict[int, _UnderWay] = {}
        self._busy_until = 0.0
        self._poll = select.epoll()
        self.fd = self._poll.fileno()
        self._wakers: dict[int, Callable[[], None]] = {}
        self._keyboard = traits.Keyboard(job, lambda fd: self.wake_on(fd, self._on_keyboard))

    def start(self, options: Options) -> None:
        """Before the job runs."""
        intercepted = options.track == "intercept"
        self._disks.hears_of_every_change = complete = intercepted and not options.allow_io_uring
        self._job.records_undo, self._job.undo_limit = (
            complete and options.undo_limit != 0,
            options.undo_limit,
        )
        if intercepted:
            self._keyboard.watch_streams()
            self.update_stops()

    def wake_on(self, fd: int, work: Callable[[], None]) -> None:
        self._wakers[fd] = work
        self._poll.register(fd, select.EPOLLIN)

    def update_stops(self) -> None:
        file_calls.want(
            descriptors=bool(self.recorder or self.on_resize), syncs=not self.traits & traits.SYNCS
        )
        file_calls.skip_attributes_of(0, 0)

    def watch_terminal_of(self, tid: int, fd: int) -> None:
        with suppress(OSError):
            self._watch_own_terminal(path := b"/proc/%d/fd/%d" % (tid, fd), os.stat(path))

    def _watch_own_terminal(self, path: bytes, found: os.stat_result) -> None:
        if traits.is_pty(found) and found.st_rdev not in self._job.streams.terminals.values():
            self._keyboard.watch(path)

    @property
    def is_idle(self) -> bool:
        return not self._under_way

    def deadline(self) -> float:
        tick = self.recorder.next_tick if self.recorder else _NEVER
        if self._busy_until:
            return self._busy_until if self._waiting else max(tick, self._busy_until)
        return tick

    def on_event(self, event: Event) -> None:
        if event.kind == EventKind.FILE_CALL:
            self._waiting.append(event)
        elif event.kind == EventKind.FILE_DONE:
            try:
                self._conclude(event.tid, event.result)
            finally:
                file_calls.finish(event.tid)
        elif self._under_way:
            # The process was killed, or another of its threads has called execve.
            for tid in [tid for tid, call in self._under_way.items() if call.pid == event.pid]:
                self._conclude(tid, None)

    def _conclude(self, tid: int, result: int | None) -> None:
        if call := self._under_way.get(tid):
            if result is None and self.recorder:
                self.recorder.forget()
            elif result is not None:
                for outcome in call.outcomes:
                    self._guarded(outcome, result)
            del self._under_way[tid]
            if not self._under_way:
                self._busy_until = 0.0

    def on_wake(self) -> None:
        for fd, _ in self._poll.poll(0):
            self._guarded(self._wakers[fd])

    def _on_keyboard(self) -> None:
        if self._keyboard.was_typed_on():
            self._note_trait(traits.TYPED)

    def advance(self) -> None:
        self.admit_calls()
        if self.recorder and not self._busy_until and time.monotonic() >= self.recorder.next_tick:
            self._guarded(self.recorder.tick)

    def admit_calls(self) -> None:
        if self._busy_until and time.monotonic() >= self._busy_until:
            self._busy_until = 0.0
        while self._waiting and not self._busy_until and not (self.recorder and self.recorder.holds_up_calls):
            event = self._waiting.popleft()
            if call := file_calls.waiting_call(event.tid):
                self._admit(event, call)

    def _guarded(self, work: Callable[..., object], *arguments: object) -> None:
        """Whatever goes wrong, the job runs on. But its record can no longer be trusted."""
        try:
            work(*arguments)
        except Exception as error:
            self._give_up(explain(error))

    def _give_up(self, cause: str) -> None:
        if self.recorder:
            self.recorder.history.has_changes = True
            self.recorder.give_up(cause)
        elif self.on_first_change:
            self.on_first_change()

    def _admit(self, event: Event, call: FileCall) -> None:
        outcomes: list[Outcome] = []
        self._guarded(self._prepare, event, call, outcomes)
        if self.recorder and self.recorder.holds_up_calls:
            self._waiting.appendleft(event)
            return
        if outcomes:
            self._under_way[event.tid] = _UnderWay(event.pid, outcomes)
            self._busy_until = time.monotonic() + _PATIENCE
        file_calls.allow(event.tid, follow=bool(outcomes))

    def _prepare(self, event: Event, call: FileCall, outcomes: list[Outcome]) -> None:
        if call.action >= Action.UNKNOWN:
            self._note_other(event, call)
            return
        proc, tid, other = self._job.proc, event.tid, None
        target = resolve(proc, tid, call.directory, call.path, follow=call.follows, rooted=call.rooted)
        if call.other_path:
            other = resolve(proc, tid, call.other_directory, call.other_path, follow=False)
        if not target or (call.other_path and not other) or not self._concerns_files(call, target):
            return
        if path := other.path if other and call.action == Action.LINK else target.path:
            self._disks.will_change(path, other.path if other and call.action == Action.RENAME else b"")
        if call.action == Action.OPEN and call.flags & os.O_DSYNC:  # O_SYNC includes it.
            self._note_trait(traits.SYNCS)
        if self.on_first_change:
            self.on_first_change()
        truncates = call.action == Action.OPEN and call.flags & os.O_TRUNC
        if (
            (tell := self.on_resize)
            and (found := target.stat)
            and (truncates or call.action == Action.OVERWRITE)
        ):
            tell(found)
            outcomes.append(lambda _: tell(found))
        if outcome := self._note_temporary(call, target, other):
            outcomes.append(outcome)
        if self.recorder and (outcome := self.recorder.before(tid, call, target, other)):
            outcomes.append(outcome)

    def _concerns_files(self, call: FileCall, target: Target) -> bool:
        found = target.stat
        if found and call.action not in _NAMING and stat.S_ISCHR(found.st_mode):
            if call.action == Action.OPEN and call.flags & os.O_RDWR:
                self._watch_own_terminal(target.source, found)
            return False
        if found and call.action == Action.OPEN and not stat.S_ISREG(found.st_mode):
            return False
        # A job may save itself, or run wpp for another job.
        return not is_below(target.path, self._store) and not target.path.startswith((b"/proc/", b"/sys/"))

    def _note_other(self, event: Event, call: FileCall) -> None:
        if call.action == Action.SYNC:
            self._note_trait(traits.SYNCS)
        elif call.action == Action.TERMINAL:
            self.watch_terminal_of(event.tid, call.directory)
        elif call.action == Action.LISTEN:
            if traits.listens_to_others(self._job, event.pid, call.directory):
                self._note_trait(traits.LISTENS)
        else:
            name = b"a process"
            with suppress(*procfs.GONE):
                name = procfs.Stat(event.tid).name
            self._give_up(f"{shown(name)} changes files in a way that wpp cannot follow")

    def _note_trait(self, trait: int) -> None:
        if not self.traits & trait:
            self.traits |= trait
            self.update_stops()
            if self.recorder:
                self._guarded(self.recorder.note_traits, self.traits)

    def _note_temporary(self, call: FileCall, target: Target, other: Target | None) -> Outcome | None:
        names = self._temporaries
        if not names.is_temporary(target.path) and not (other and names.is_temporary(other.path)):
            return None
        if call.action == Action.RENAME and other and target.stat:
            is_directory = any(end.stat and stat.S_ISDIR(end.stat.st_mode) for end in (target, other))
            exchanged = bool(call.flags & RENAME_EXCHANGE)
            return _on_success(
                lambda: names.moved(target.path, other.path, is_directory=is_directory, exchanged=exchanged)
            )
        if call.action == Action.REMOVE:
            return _on_success(lambda: names.forget(target.path)) if target.path in names else None
        made = other or target
        if call.action in (Action.OPEN, Action.CREATE, Action.LINK) and not made.stat:
            return _on_success(lambda: names.note(made.path))
        return None


def _on_success(work: Callable[[], None]) -> Outcome:
    return lambda result: work() if result >= 0 else None
