"""The undo record's part in a restore: deciding, rewinding, and recording anew."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import suppress

from wpp_user.errors import RestoreFailed, StoreDamaged
from wpp_user.firmware import FileBytes
from wpp_user.linux.fds import closing
from wpp_user.state.context import Restoring
from wpp_user.state.files.inode_numbers import InodeNumbers
from wpp_user.state.files.inodes import version
from wpp_user.state.files.record import APPENDS, CHANGES
from wpp_user.state.files.temporary import Temporaries
from wpp_user.state.image import Image
from wpp_user.text import explain
from wpp_user.undo import ended, entries, outcome, traits
from wpp_user.undo.entries import Changed, Moved
from wpp_user.undo.gate import Gate
from wpp_user.undo.history import History
from wpp_user.undo.lookup import lstat
from wpp_user.undo.outcome import kept_in, listed
from wpp_user.undo.plan import Plan
from wpp_user.undo.record import Gap, Record
from wpp_user.undo.recorder import Recorder
from wpp_user.undo.set_aside import SetAside

RESTART = "wpp-run --resume --changed-files restart"
KEEP = "--changed-files keep runs the old memory against the files as they are, which can corrupt them"


class UndoRestore:
    def __init__(self, restoring: Restoring, image: Image) -> None:
        self._restoring, self._job, self._image = restoring, restoring.job, image
        self._policy = restoring.policy.changed_files
        self._copies = SetAside(self._job.store)
        history = History(self._job.store)
        self.record = Record(history, image.undo)
        try:
            load = None if self._policy == "keep" else self._load
            self.plan = Plan(history, self.record, load, cut_appends=self._policy == "rewind")
        except StoreDamaged as error:
            self.record.gap, self.record.damage = Gap.LOST, str(error)
            self.plan = Plan(history, self.record, None, cut_appends=False)
        if self._policy != "keep":
            restoring.as_saved |= self.plan.as_saved
            for _, step in self.plan.steps:
                if (
                    not isinstance(step, Changed)
                    or step.level >= entries.LENGTH
                    or step.path in self.plan.changes
                ):
                    restoring.planned.update([step.path, step.to] if isinstance(step, Moved) else [step.path])

    def _load(self, space: int, length: int, fd: int) -> None:
        self._job.firmware.get_pages(space, FileBytes(fd, skip_zeros=True), end=length)

    def _changed_files(self) -> list[bytes]:
        """Lines of output that come twice harm no data."""
        changes = (*self.plan.changes.values(), *self.plan.repeats.values())
        return [*self.plan.foreign, *(change.path for change in changes if not change.stream)]

    @property
    def files_are_ahead(self) -> bool:
        return self.record.gap is not None or bool(self._changed_files())

    def obstacles(self) -> Iterator[str]:
        plan, record = self.plan, self.record
        if self._policy == "keep":
            return
        if record.gap in (Gap.LOST, Gap.PASSED):
            yield f"{self._gap()}. `{RESTART}` starts the program afresh on its files; {KEEP}"
        if not self._policy and not record.is_half_undone:
            yield from self._needs_a_choice()
        yield from outcome.obstacles(plan, RESTART)

    def _gap(self) -> str:
        if self.record.gap is Gap.PASSED:
            return "the job's files no longer fit this generation, since an earlier one has been restored"
        cause = f"is damaged ({self.record.damage})" if self.record.damage else "had to be given up"
        return f"the job ran on after the save, and its files cannot be rewound: the undo record {cause}"

    def _needs_a_choice(self) -> Iterator[str]:
        flags = self.record.traits
        if flags & traits.SERVER == traits.SERVER and (paths := self._changed_files()):
            yield (
                f"the job is a server that ran on after the save, and has changed {listed(paths)}. "
                f"It may have promised its clients what it wrote. `{RESTART}` starts it afresh on its files, "
                "so that its own recovery runs. --changed-files rewind takes those writes back"
            )
        elif flags & traits.TYPED and (paths := [c.path for c in self.plan.changes.values() if not c.stream]):
            yield (
                "someone has worked in the job through a terminal, and running again does not redo what was "
                f"typed. These files would go back to the save: {listed(paths)}. To allow that, add "
                f"--changed-files rewind, which sets them aside first; `{RESTART}` leaves them as they are"
            )

    def rewind(self) -> None:
        """Must come before anything else looks at the job's files."""
        plan, job = self.plan, self._job
        for root in self._image.undo.temporary_roots:
            job.part(Temporaries).add_root(root)
        job.part(Gate).traits = self.record.traits
        recorder = job.part(Recorder)
        recorder.history.begin_no_earlier_than(self.record.position)
        newest = max(generation.number for generation in job.firmware.generations())
        numbers = self._restoring.part(InodeNumbers)
        numbers.reserve(self._image.files.files)
        if self._policy != "keep":
            outcome.carry_out(plan, recorder.history, newest, job.warn, "the save", numbers.release)
        else:
            try:
                if plan.unlisted:
                    outcome.log_unlisted(plan, recorder.history, newest)
                self._set_aside_all()
            except OSError as error:
                raise RestoreFailed(
                    f"cannot set the job's changed files aside: {explain(error)}. Mend that and try again."
                ) from None
        self._restoring.planned.clear()
        self._restoring.last_steps.append(self._warn)

    def _set_aside_all(self) -> None:
        """The job is about to write over what it wrote the first time."""
        paths = dict.fromkeys([*self.plan.present_files, *self.plan.foreign])
        for file in self._image.files.files if self.record.gap else ():
            found = lstat(file.path) if file.kind == "named" and file.uses & CHANGES & ~APPENDS else None
            if found and version(found) != (file.size, file.modified, file.changed):
                paths[file.path] = None
        for path in paths:
            with suppress(FileNotFoundError), closing(os.open(path, os.O_PATH | os.O_NOFOLLOW)) as handle:
                if stat.S_ISREG((found := os.fstat(handle)).st_mode) and found.st_size:
                    self._copies.copy_whole(path, handle)
        self._copies.sync()

    def _warn(self) -> None:
        plan, warn = self.plan, self._job.warn
        if self._policy == "keep" and (paths := self._changed_files()):
            warn(
                f"the job has changed {listed(paths)} since the save. It goes on "
                f"with them as they are, which can corrupt them{kept_in(self._copies)}."
            )
        elif self.record.gap:
            warn(
                "the job ran on after this save, and there is no record of what it did to files. Those that "
                "it had open were checked; any other may be ahead of its memory"
                f"{kept_in(self._copies)}."
            )
        elif plan.repeats:
            cut = "" if self._policy else " --changed-files rewind would have cut it back."
            warn(
                f"{listed(plan.repeats)} grew after the save. Other programs may append there too, so that "
                f"stays as it is, and lines may repeat.{cut}"
            )

    def record_anew(self) -> None:
        """The last thing before the job runs."""
        known = {
            file.path: file.copy
            for file in self.record.held or ()
            if file.copy and not self.record.gap and not file.stream and self._policy != "keep"
        }
        ended.forget_end(self._job.store)
        for process in self._restoring.processes.values():
            self._job.part(Gate).watch_terminal_of(process.task, 0)
        self._job.part(Recorder).go_on_from_restore(self._image, self._restoring.processes.values(), known)
