"""Writes the undo record while the job runs. If that fails, it says so durably and lets the job go on."""

from __future__ import annotations

import errno
import itertools
import os
import stat
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial

from wpp_user.linux import file_calls
from wpp_user.linux.aside import Aside
from wpp_user.linux.fds import identity
from wpp_user.linux.file_calls import Action, FileCall
from wpp_user.state.context import Job, Process
from wpp_user.state.files import filesystems
from wpp_user.state.files.background import Watch
from wpp_user.state.files.inodes import birth
from wpp_user.state.files.kept_links import KeptLinks
from wpp_user.state.image import Image
from wpp_user.text import explain, shown
from wpp_user.undo import entries, writers
from wpp_user.undo.copies import make_durable
from wpp_user.undo.entries import LENGTH, AnyStep, Changed, Copy, Entry, Held, Moved, Removed
from wpp_user.undo.epoch import Epoch, Identity, Intent
from wpp_user.undo.gate import Gate, Outcome
from wpp_user.undo.held import Writable, writable_files
from wpp_user.undo.history import BEFORE_ANY_SAVE, LOST, UNRECORDED, Writer
from wpp_user.undo.images import Images, sample
from wpp_user.undo.lookup import Target, lstat
from wpp_user.undo.nodes import node_of
from wpp_user.undo.steps import StepMaker
from wpp_user.undo.twins import Twins

_TICK = 1.0
_CHECKED_A_TICK = 200
_MOST_REMEMBERED = 200_000
_SEARCH_SHARE, _SEARCH_EVERY = 0.002, 10.0


class Recorder:
    """Only the tracer's thread uses it, apart from the flush that `go_on_from_snapshot` returns."""

    def __init__(self, job: Job) -> None:
        self._job, self._gate = job, job.part(Gate)
        self.history = Writer(job.store, job.undo_limit)
        self._images = Images(job, self.history)
        self._gate.wake_on(self._images.fd, self._on_background_done)
        self._writers = writers.OtherWriters(lambda fd: self._gate.wake_on(fd, self._log_other_writers))
        self._steps = StepMaker(job, self.history, self._images)
        self._twins = Twins(job.store)
        self._epoch = Epoch(self._twins)
        self._appended: dict[Identity, entries.Foreign] = {}
        self._found_outside: list[entries.Foreign] = []
        self._checked = self._last_saved = 0
        self._writes_files = False
        self._next_search = 0.0
        self._failure: Exception | None = None  # Of the flush.
        self.holds_up_calls = False  # The first waiting call needs a copy that is being made.
        self.is_preparing = False
        self.next_tick = 0.0

    def _kept(self) -> list[int]:
        return [generation.number for generation in self._job.firmware.generations()]

    def _newest(self) -> int:
        return max(self._kept(), default=0)

    # The job is stopped for each of these three, and about to run on.

    def go_on_from_snapshot(self, image: Image, processes: Iterable[Process]) -> Callable[[], None]:
        """The generation can be rewound once the returned flush has run."""
        held = Held(image.undo.position, False, [])
        return self._begin(held, self._newest() + 1, writable_files(self._job, image, processes), {})

    def go_on_from_restore(
        self, image: Image, processes: Iterable[Process], known: Mapping[bytes, Copy]
    ) -> None:
        """`known` has copies that need not be made again. A log that a rewind has begun goes on."""
        held = Held(image.undo.position, True, [])
        self._begin(held, self._newest(), writable_files(self._job, image, processes), known)()
        self._give_up_if_failed()

    def go_on_from_start(self, position: int, files: Iterable[Writable]) -> None:
        self._begin(Held(position, False, []), BEFORE_ANY_SAVE, files, {})()
        self._give_up_if_failed()

    def _give_up_if_failed(self) -> None:
        if self._failure:
            self.give_up(explain(self._failure))

    def _begin(
        self, held: Held, newest: int, writable: Iterable[Writable], known: Mapping[bytes, Copy]
    ) -> Callable[[], None]:
        self._last_saved, self._failure, self._images.may_copy_ahead = newest, None, True
        self.stop_background()
        if not self._job.records_undo:
            return self._mark_unrecorded
        try:
            files = list(writable)
            self._writes_files = not all(file.stream for file in files)
            self.history.has_changes |= self._writes_files
            self._gate.on_first_change = None
            self._log_other_writers()
            self._steps.end_log()
            if not (held.restored and self.history.log):
                self.history.begin(newest)
            self._gate.recorder, self._epoch, self._appended = self, Epoch(self._twins), {}
            self._gate.update_stops()
            self.next_tick, self._next_search = time.monotonic() + _TICK, 0.0
            self._writers.start_counting(
                Counter({identity(file.stat): file.descriptions for file in files}),
                {identity(file.stat): file.link for file in files},
            )
            held.files = [self._hold(file, known) for file in files]
        except Exception as error:
            self.give_up(explain(error))
            return lambda: None
        return partial(self._flush, held)

    def _mark_unrecorded(self) -> None:
        with suppress(OSError):
            self.history.mark(UNRECORDED, self._last_saved)

    def _hold(self, file: Writable, known: Mapping[bytes, Copy]) -> Changed:
        path, found, saved = file.path, file.stat, file.file
        step = Changed(path, file.user, node_of(path, found), file.level, appends=file.appends)
        step.held, step.stream = True, file.stream
        if saved:
            step.temporary, step.volatile = saved.temporary, saved.parents is not None
        if file.level == LENGTH:
            step.samples = None if file.leased else sample(path, found.st_size)
        elif saved and saved.contents.space:
            step.copy, step.node.size = Copy(space=saved.contents.space), saved.size
        elif saved and path in known:
            step.copy, step.node.size = known[path], saved.size
        elif file.leased:
            raise OSError(errno.EAGAIN, f"the job has a lease on {shown(path)}, so wpp cannot copy it")
        else:
            step.copy = self._images.copy(path, found)
        self._epoch.note_level(found, step.node.born, file.level)
        self._watch(step, found)
        return step

    def _watch(self, step: Changed, found: os.stat_result) -> None:
        self._writers.watch(step.path, found, step.node.born)
        if step.appends and not step.stream:
            self._appended[identity(found)] = entries.Foreign(found.st_ino, step.node.born)

    def _flush(self, held: Held) -> None:
        log = self.history.log
        try:
            make_durable(self.history, [file.copy for file in held.files if file.copy])
            self.history.append(held)
            assert log
            log.sync()
        except OSError as error:
            # The generation then lacks its `Held`, which reads as a loss. The next tick says so.
            self._failure, self.next_tick = error, 0.0

    def stop_background(self) -> None:
        self._images.stop()
        self._images.forget_ready()
        self.holds_up_calls = self.is_preparing = False

    def note_freeze(self) -> None:
        """For a snapshot, before it writes anything."""
        self.stop_background()
        self._images.note_freeze()

    def interrupt(self) -> None:
        """A save needs the disk and the processors."""
        self._images.interrupt()

    def drop_unneeded(self, *, wait: bool) -> None:
        """For after a commit."""
        self._steps.committed()
        self._images.forget_unused()
        work = Aside(partial(self._drop_before, min(self._kept(), default=0)))
        if wait:
            work.wait()

    def _drop_before(self, oldest: int) -> None:
        self.history.drop_before(oldest)
        self._job.part(KeptLinks).forget_removed()

    def give_up(self, cause: str) -> None:
        self.stop_background()
        self._gate.recorder = self._failure = None
        self._gate.update_stops()
        if self.history.has_changes:
            self._lose(cause)
        else:
            # A job that leaves files alone can still be resumed.
            self._mark_unrecorded()
            self._gate.on_first_change = partial(self._lose, cause)

    def _lose(self, cause: str) -> None:
        self.history.has_changes, self._gate.on_first_change = True, None
        with suppress(OSError):
            self.history.mark(LOST, self._last_saved)
        self._say_lost(sorted({*self._kept(), self._last_saved})[-self._job.firmware.keep :], cause)

    def _say_lost(self, numbers: list[int], cause: str) -> None:
        which = (
            f"generations {numbers[0]} to {numbers[-1]}"
            if numbers[1:]
            else f"generation {max(numbers or [0])}"
        )
        which = which if max(numbers or [0]) > 0 else "its start"
        self._job.warn_once(
            f"the undo record cannot be kept: {cause.rstrip('.')}. The job runs on, but after a crash its "
            f"files can no longer be rewound to {which}. Each save tries again.",
            f"undo record: {cause}",
        )

    def copy_ahead(self) -> None:
        """For large files that the next snapshot will find open for writing."""
        for path, found in self._large_outputs():
            self._images.copy_ahead(path, found)

    def _large_outputs(self) -> list[tuple[bytes, os.stat_result]]:
        files = []
        for path in self._job.part(Watch).large_outputs if self._job.records_undo else ():
            with suppress(OSError):
                if stat.S_ISREG((found := os.lstat(path)).st_mode):
                    files.append((path, found))
        return files

    def prepare_snapshot(self) -> None:
        """Begins to read those files, which the frozen job would otherwise wait for."""
        if self._images.may_copy_ahead and not self.holds_up_calls and (files := self._large_outputs()):
            self._gate.on_resize = self._images.note_resize
            self._gate.update_stops()
            self._images.prepare(files)
            self.is_preparing = True

    # At a call

    def before(self, tid: int, call: FileCall, target: Target, other: Target | None) -> Outcome | None:
        """Makes the call's steps durable, unless `holds_up_calls` is set. Returns what is to follow it."""
        if not self._is_on_a_real_file_system(target):
            return None
        if len(self._epoch) > _MOST_REMEMBERED:
            self.forget()
        if target.stat and self._writers.is_watched(target.stat):
            self._log_other_writers()
        intent = self._epoch.intent(call, target, other)
        steps = self._steps.write(tid, intent.needs) if intent.needs else {}
        if steps is None:
            self.holds_up_calls = True
            return None
        for step in steps.values():
            self._writes_files = self.history.has_changes = True
            if isinstance(step, Changed) and step.level >= LENGTH and target.stat:
                self._watch(step, target.stat)
        if not call.path and not steps:
            return None
        return partial(self._after, self.history.log, tid, call, target, other, intent, steps)

    def _is_on_a_real_file_system(self, target: Target) -> bool:
        if not target.stat or stat.S_ISLNK(target.stat.st_mode):
            return not target.path.startswith(b"/dev/mqueue/")
        magic = self._job.part(filesystems.FileSystems).magic(target.stat.st_dev, target.source)
        return magic not in filesystems.MADE_UP and magic not in filesystems.UNSUPPORTED

    def _after(
        self,
        log: object,
        tid: int,
        call: FileCall,
        target: Target,
        other: Target | None,
        intent: Intent,
        steps: dict[int, AnyStep],
        result: int,
    ) -> None:
        if log is not self.history.log:
            return
        if result < 0:
            if steps:
                self.history.append(entries.Cancelled(list(steps)))
                self.history.discard(s.kept for s in steps.values() if isinstance(s, Removed) and s.kept)
            return
        if intent.on_success:
            intent.on_success()
        self._steps.note_names(
            call, target, other, vacated=any(isinstance(s, Removed | Moved) for s in steps.values())
        )
        found = intent.made or target.stat
        if made := intent.made:
            file_calls.skip_attributes_of(made.st_dev, made.st_ino)
            if stat.S_ISREG(made.st_mode) and call.action == Action.OPEN:
                if self._writers.is_watched(made):  # That is a removed file, whose number it has got.
                    self._log_other_writers()
                self._writers.watch(target.path, made, self._epoch.birth_of(made))
        elif call.action in (Action.REMOVE, Action.RENAME):
            file_calls.skip_attributes_of(0, 0)
        if found and call.action == Action.OPEN and call.flags & os.O_ACCMODE:
            self._writers.count_own(found, b"/proc/%d/fd/%d" % (tid, result))

    def forget(self) -> None:
        """Goes on as if the job had changed nothing yet."""
        self._writers.lose_count()
        self._epoch = Epoch(self._twins)
        self._steps.sync_names()
        file_calls.skip_attributes_of(0, 0)

    def note_traits(self, flags: int) -> None:
        self._append_durably(entries.Traits(flags))

    def _append_durably(self, entry: Entry) -> None:
        self.history.append(entry)
        assert self.history.log
        self.history.log.sync()

    # In between

    def _on_background_done(self) -> None:
        self._images.collect()
        self.holds_up_calls &= self._images.is_busy
        self.is_preparing &= self._images.is_busy
        self._log_other_writers()

    def _log_other_writers(self) -> None:
        found = [*self._writers.take(all_counted=self._gate.is_idle)]
        while self._found_outside:
            found.append(self._found_outside.pop())
        if self._gate.recorder:
            for foreign in found:
                self._append_durably(foreign)

    def tick(self) -> None:
        self.next_tick = time.monotonic() + _TICK
        self._give_up_if_failed()
        if not (log := self.history.log) or not log.exists:
            return
        self._check_room()
        if self._steps.end_unflushed():
            Aside(log.sync)
        self._check_names()
        self._log_other_writers()
        if self._appended and not self._images.is_busy and time.monotonic() > self._next_search:
            self._next_search = float("inf")
            self._images.start(partial(self._search_for_writers, self._appended.copy()))
        if not self.holds_up_calls:
            self._images.forget_ready()
        if self._writes_files:
            # Tells a restore when the job was last alive.
            log.touch()

    def _check_room(self) -> None:
        """The older generations are given up first."""
        try:
            self.history.check_room()
        except OSError as error:
            if not self.history.drop_before(self._newest()):
                raise
            self.history.check_room()
            self._say_lost(self._kept()[:-1], explain(error))

    def _check_names(self) -> None:
        """No call is under way, so whatever is not as the job left it is another program's doing."""
        epoch, long_ago = self._epoch, time.time_ns() - int(_TICK * 1e9)
        for path, since in list(epoch.vacant.items()):
            if since < long_ago or lstat(path):
                self.history.append(entries.Vacated(path, since))
                epoch.uncover(path)
        self._checked = (
            self._checked + _CHECKED_A_TICK if self._checked + _CHECKED_A_TICK < len(epoch.covered) else 0
        )
        for path, inode in list(itertools.islice(epoch.covered.items(), self._checked, None))[
            :_CHECKED_A_TICK
        ]:
            with suppress(PermissionError):
                if inode and (found := lstat(path)) and found.st_ino != inode:
                    epoch.covered[path] = found.st_ino
                    self._append_durably(entries.Foreign(found.st_ino, birth(path, follow=False)))

    def _search_for_writers(self, files: dict[Identity, entries.Foreign]) -> None:
        """Two programs that append to one log may both keep it open for good."""
        began = time.thread_time()
        with suppress(OSError):
            found = writers.open_for_writing_outside(
                self._job.init, set(files), lambda: self._images.is_stopping
            )
            self._found_outside += [self._appended.pop(key, files[key]) for key in found]
        self._next_search = time.monotonic() + max(
            _SEARCH_EVERY, (time.thread_time() - began) / _SEARCH_SHARE
        )
