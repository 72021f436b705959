"""One save, from the freeze to the commit record."""

from __future__ import annotations

import os
import re
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import msgspec

from wpp_user.errors import SaveFailed, Unsupported, WppError
from wpp_user.firmware import Generation
from wpp_user.linux import arch, tracer
from wpp_user.persist import family, freeze, selfcheck
from wpp_user.persist.pages import PageCopy
from wpp_user.persist.subject import Subject
from wpp_user.state import confinement, image, machine, memory, process, signals, thread
from wpp_user.state.context import Frozen, Saving
from wpp_user.state.descriptors import capture as descriptors
from wpp_user.state.files import FileCapture
from wpp_user.state.files.temporary import Temporaries
from wpp_user.state.tree import Node
from wpp_user.text import explain
from wpp_user.tracking.pins import Pins
from wpp_user.tracking.spaces import AddressSpace
from wpp_user.undo.gate import Gate
from wpp_user.undo.recorder import Recorder

# For the restorer's calls and their answers. Only what is touched takes memory.
_ROOM, _ROOM_PER_THREAD = 64 * arch.PAGE, arch.PAGE
_ATTEMPTS, _BETWEEN_ATTEMPTS, _WORTH_REPEATING = 3, 0.01, 3.0
# Those that neither depend on the pages nor compete with their copy for a processor.
_STEADY_PHASES = ("freeze", "regions", "records", "flush")


def _is_of_a_process(error: Exception) -> bool:
    """Whether it says that a process or thread is gone."""
    if isinstance(error, FileNotFoundError):
        return re.fullmatch(rb"/proc/\d+(/task(/\d+)?)?(/\w+)?", os.fsencode(str(error.filename))) is not None
    return isinstance(error, ProcessLookupError)


class Save:
    """Call `capture`, then `commit`. If either raises, the job runs on, and so it does after `resume`."""

    def __init__(self, subject: Subject, began: float) -> None:
        self._subject = subject
        self._job, self._firmware = subject.job, subject.job.firmware
        self._frozen, self._until_commit = ExitStack(), ExitStack()
        self._saving = Saving(self._job, [], ExitStack(), self._until_commit)
        self._last, self._work_beside_pages = began, 0.0
        self._check: selfcheck.SelfCheck | None = None
        self.phases: dict[str, float] = {}  # In seconds, in order.

    def _phase(self, name: str, ended: float | None = None) -> None:
        now = ended or time.monotonic()
        self.phases[name], self._last = self.phases.get(name, 0) + now - self._last, now

    def _skip(self) -> None:
        """The time since the last phase belongs to none."""
        self._last = time.monotonic()

    @contextmanager
    def _undone_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            with self._until_commit:
                self._thaw()
            if isinstance(error, WppError) or not isinstance(error, Exception):
                raise
            raise SaveFailed(
                "a process ended during the save" if _is_of_a_process(error) else explain(error)
            ) from error

    def capture(self, *, last: bool) -> None:
        """Freezes the job and copies it. Unless this is its `last` save, writes are tracked from here."""
        self._phase("wait")
        too_late = time.monotonic() + _WORTH_REPEATING
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                with self._undone_on_failure():
                    return self._capture(last)
            except SaveFailed:
                if not attempts_left or time.monotonic() > too_late:
                    raise
            # Much passes at once, such as a connection about to be accepted, or the death of one process.
            self._saving = Saving(self._job, [], ExitStack(), self._until_commit)
            until = time.monotonic() + _BETWEEN_ATTEMPTS
            while time.monotonic() < until:
                tracer.serve([], until - time.monotonic())
                self._subject.catch_up()
        return None

    def _capture(self, last: bool) -> None:
        subject, init = self._subject, self._subject.init
        subject.triggers()
        recorder = self._job.part(Recorder)
        recorder.interrupt()
        threads = self._frozen.enter_context(freeze.held(self._job))
        live = self._borrow(threads)
        last_id = init.last_id()
        subject.catch_up()
        if not last:
            recorder.note_freeze()
        self._phase("freeze")

        spaces = {each: subject.spaces.of(each.pid, each.stat) for each in live.values()}
        files = self._saving.part(FileCapture)
        for each, space in spaces.items():
            flagged = subject.spaces.flagged(each.pid, each.task, space, each.maps)
            self._firmware.set_regions(space.id, memory.capture_regions(files, each, flagged))
        self._phase("regions")

        subject.spaces.keep_only(set(live))
        with PageCopy(
            self._firmware, spaces, last=last, shared_guards=subject.spaces.may_have_shared_guards
        ) as pages:
            began = time.thread_time()
            open_files = descriptors.capture(self._saving)
            self._phase("descriptors")
            tree, states = self._capture_processes(threads, live, spaces)
            self._phase("threads")
            self._work_beside_pages = time.thread_time() - began
            self._phase("scan", max(pages.finish(), self._last))
        for pid, state in states.items():
            state.memory.guards = pages.guards[pid]
        subject.spaces.note_shared_guards(pages.found_shared_guards())
        self._job.part(Pins).note_copy()
        self._phase("pages")

        saved_files = files.finish(last=last)
        subject.spaces.drop_unused(self._saving.spaces)
        self._phase("files")

        saved = image.Image(
            origin=subject.origin,
            options=subject.options,
            machine=machine.capture(),
            isolated=init.isolated,
            own_users=init.own_users,
            time_ns=time.time_ns(),
            clocks=init.clocks(),
            last_id=last_id,
            tree=tree,
            processes=states,
            descriptors=open_files,
            files=saved_files,
            sealed=True,
            undo=image.UndoState(
                recorder.history.next_position,
                not last,
                self._job.part(Gate).traits,
                self._job.part(Temporaries).roots,
            ),
        )
        self._firmware.write_metadata(image.encode(saved))
        # Once the job goes on, its mapping calls change the working tables again.
        self._sealed = self._firmware.seal()
        self._phase("records")
        if not last:
            self._saving.flushes.append(recorder.go_on_from_snapshot(saved, self._saving.processes))
            self._phase("undo")
        if selfcheck.is_on():
            self._check = selfcheck.SelfCheck(self._firmware, self._saving.processes, saved)
            self._skip()

    def _capture_processes(
        self, threads: freeze.Threads, live: dict[int, Frozen], spaces: dict[Frozen, AddressSpace]
    ) -> tuple[list[Node], dict[int, process.ProcessState]]:
        answer_tree = family.ask(self._job, list(threads), live, suspended=self._subject.suspended())
        states = {
            each.inner: process.capture_process(self._saving, each, space.id)
            for each, space in spaces.items()
        }
        tree = answer_tree()
        for pid in family.strangers(self._job, tree):
            raise Unsupported(f"PID {pid} has entered the job's namespace from outside")
        triggered = bool(self._subject.triggers())
        for each in spaces:
            state = states[each.inner]
            state.pending = signals.without_watched(each, state.pending, triggered=triggered)
        return tree, states

    def _borrow(self, threads: freeze.Threads) -> dict[int, Frozen]:
        live = {
            pid: freeze.borrow(self._job, pid, tids, self._frozen, _ROOM + _ROOM_PER_THREAD * len(tids))
            for pid, tids in threads.items()
            if tids
        }
        if not live:
            raise SaveFailed("the job has just ended")
        self._saving.processes += live.values()
        # What the kinds of state undo may need injected calls, so it is undone first.
        self._frozen.enter_context(self._saving.while_frozen)
        for each in live.values():
            self._frozen.callback(each.remote.discard)
        blockers = [
            *confinement.job_blockers(self._job),
            *confinement.sharing_blockers(self._saving.processes),
        ]
        for each in live.values():
            blockers += confinement.process_blockers(self._job, each, each.status)
        if blockers:
            raise Unsupported("; ".join(dict.fromkeys(blockers)))
        return live

    def resume(self) -> None:
        with self._undone_on_failure():
            self._thaw()
        self._phase("resume")

    def _thaw(self) -> None:
        self._frozen.close()

    def commit(self) -> Generation:
        """Returns when the save is durable. After `resume`, any thread may call it."""
        with self._undone_on_failure():
            for flush in self._saving.flushes:
                flush()
            self._phase("flush")
            generation = self._firmware.commit_sealed(self._sealed)
            self._phase("commit")
            if self._check:
                self._check.compare(generation.number)
        return generation

    def kill(self) -> None:
        """Ends the frozen job."""
        for step in self._saving.before_kill:
            with suppress(OSError):
                step()
        for each in self._saving.processes:
            with suppress(OSError):
                thread.keep_locks(each)
            with suppress(ProcessLookupError):
                os.kill(each.pid, signal.SIGKILL)
        with suppress(OSError):
            self._thaw()

    def overhead(self) -> float:
        """What another save would take if it had no pages to write."""
        return self._work_beside_pages + sum(self.phases[name] for name in _STEADY_PHASES)

    def conclude(self) -> None:
        """What may wait until the commit has been reported."""
        self._until_commit.close()
        self._job.part(Recorder).drop_unneeded(wait="resume" not in self.phases)
        self._firmware.annotate(msgspec.json.encode({"phases": self.phases}))
