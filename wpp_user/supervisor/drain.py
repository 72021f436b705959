"""Works beside the running job, so that a trigger has little left: samples, drains, looks for blockers."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from wpp_user.errors import SaveFailed, StoreError
from wpp_user.firmware import ProcessMemory
from wpp_user.linux import arch, fds, procfs
from wpp_user.linux.syscalls import KCMP_VM
from wpp_user.options import Options
from wpp_user.persist import freeze
from wpp_user.state import confinement, files, regions
from wpp_user.state.context import Job, Process, Survey
from wpp_user.state.descriptors import survey as descriptors
from wpp_user.state.sleepers import Sleepers
from wpp_user.supervisor.pacing import Pacer, Round
from wpp_user.supervisor.steal import Steal
from wpp_user.text import duration
from wpp_user.tracking import writes
from wpp_user.tracking.pins import Pins, has_lasting_pins
from wpp_user.tracking.spaces import AddressSpace, Spaces
from wpp_user.tracking.writes import Method

_SURVEY_EVERY = 1.0
_HOLD_PATIENCE = 0.05
_SOONEST_STOP = 0.0002
_SMAPS_SHARE = 0.01
# What a UPS on battery asks for.
URGENT_BUDGET = 0.05
# Before any save has been timed: for the capture itself, for each thread and for each descriptor.
_GUESS, _GUESS_PER_THREAD, _GUESS_PER_DESCRIPTOR = 0.004, 0.0003, 0.0001
_SCAN_PER_PAGE = 4e-9
_ROOM_FOR_HOT_PAGES = 0.5
_OUTRUN_ROUNDS = 5
_SPARE_DESCRIPTORS = 256


class Drain:
    """`prepare` runs on the tracer's thread and returns the rest of the round, for the worker."""

    def __init__(self, job: Job, spaces: Spaces, options: Options) -> None:
        self._job, self._firmware, self._spaces, self._options = job, job.firmware, spaces, options
        self._pacer, self._steal = Pacer(), Steal()
        self._pins = job.part(Pins)
        self._rest: Callable[[], None] | None = None  # Of a round that waits for threads to stop.
        self._waiting_since = 0.0
        self._known: set[int] = set()
        self._survey = Survey(job, [])
        self._next_survey = self._next_smaps = self._next_tables = 0.0
        self._suspected: set[str] = set()
        self._outrun_rounds = 0
        self._store_trouble: list[str] = []
        self._threads, self._descriptors = 1, 0
        self._unsampled_pages = 0
        self.urgent = False
        self.stopping = False  # A trigger is waiting.
        self.next_round = 0.0
        self.timed_overhead: float | None = None  # What the last save took, apart from its pages.

    @property
    def is_on(self) -> bool:
        return self._options.drain and writes.method() != Method.NONE

    @property
    def budget(self) -> float | None:
        if not self.is_on:
            return None
        return (
            min(self._options.budget or URGENT_BUDGET, URGENT_BUDGET) if self.urgent else self._options.budget
        )

    @property
    def blockers(self) -> list[str]:
        return [*self._survey.blockers, *self._store_trouble]

    def pending_pages(self) -> int:
        return self._firmware.counts().pending + self._survey.extra_pages + self._unsampled_pages

    def _overhead(self) -> float:
        counts = self._firmware.counts()
        capture = (
            self.timed_overhead
            or _GUESS + _GUESS_PER_THREAD * self._threads + _GUESS_PER_DESCRIPTOR * self._descriptors
        )
        return capture + _SCAN_PER_PAGE * (counts.stored + counts.pending) + self._firmware.commit_time()

    def _room(self, budget: float) -> float:
        """How many pages a save can write within the budget."""
        seconds = budget / self._steal.stretch - self._overhead()
        return max(0, seconds) * self._firmware.write_speed() / arch.PAGE

    def predicted_seconds(self) -> float:
        writing = self.pending_pages() * arch.PAGE / self._firmware.write_speed()
        return (self._overhead() + writing) * self._steal.stretch

    def processes(self) -> dict[Process, procfs.Stat]:
        found = {}
        for pid, tids in procfs.descendants(self._job.init).items():
            with suppress(*procfs.GONE, IndexError):
                stat = procfs.Stat(pid, f"task/{tids[0]}/stat")
                if stat.ended:
                    tids = tids[1:]
                    stat = procfs.Stat(pid, f"task/{tids[0]}/stat")
                found[Process(pid, procfs.status(pid).numbers("NStgid")[-1], stat.name, tids)] = stat
        self._unsampled_pages = sum(
            stat[stat.RESIDENT_PAGES] for p, stat in found.items() if not self._spaces.has_pages(p.pid)
        )
        return found

    def prepare(self) -> Callable[[], None]:
        began = time.thread_time()
        self.next_round = time.monotonic() + _SURVEY_EVERY
        if self._rest:
            return self._await_stops(self._rest)
        stats = self.processes()
        pids = {process.pid for process in stats}
        self._threads = sum(len(process.tids) for process in stats)
        self._spaces.keep_only(pids)
        # Most processes of a build are gone by the next round, and not worth the trouble.
        lasting = [process for process in stats if process.pid in self._known or len(stats) == 1]
        self._known = pids
        with suppress(OSError):
            # Two spaces for one memory would take each other's marks.
            twins = confinement.find_twins(KCMP_VM, [process.task for process in stats])
            lasting = [process for process in lasting if process.task not in twins]

        protect = self._pacer.begin(list(pids), self.budget) and self.is_on
        # Protecting a process again would start the wait for its pins anew.
        to_protect = pids - self._pins.blocked() if protect else set()
        found, spaces = (
            Round(),
            {process: self._spaces.of(process.pid, stats[process]) for process in lasting},
        )
        unsampled = []
        for process, space in spaces.items():
            with suppress(OSError, SaveFailed):
                self._refresh_regions(process, space)
                soft = space.writes.trusted and writes.method() == Method.SOFT_DIRTY
                if soft and process.pid in to_protect and not freeze.is_lingering(process.tids):
                    self._pins.note_protection(process.pid, held=True)
                    with freeze.held(self._job, process.pid, _HOLD_PATIENCE):
                        maps = procfs.maps(process.task)
                        found.rewritten += space.writes.sample(process.task, maps, restart=True)
                    continue
                if protect and space.writes.needs_arming and not freeze.is_lingering(process.tids):
                    self._arm(process, space)
            unsampled.append(process)
        found.cost = time.thread_time() - began
        return lambda: self._work(list(stats), spaces, unsampled, to_protect, found)

    def _refresh_regions(self, process: Process, space: AddressSpace) -> None:
        """No mapping call can pass while the tracer's own thread reads smaps."""
        if (
            not space.regions.current
            and self._spaces.follows(process.pid)
            and time.monotonic() > self._next_smaps
        ):
            began = time.thread_time()
            space.regions.rebuild(process.task)
            if (cost := time.thread_time() - began) > 0.002:
                self._next_smaps = time.monotonic() + cost / _SMAPS_SHARE

    def _arm(self, process: Process, space: AddressSpace) -> None:
        # All threads are held, so that none meets the descriptor that is open for a moment.
        with freeze.held(self._job, process.pid, _HOLD_PATIENCE) as threads, ExitStack() as scope:
            if threads[process.pid]:
                frozen = freeze.borrow(self._job, process.pid, threads[process.pid], scope)
                if self._spaces.is_current(space, frozen.stat):
                    space.writes.arm(process.pid, frozen.remote)

    def _work(
        self,
        processes: list[Process],
        spaces: dict[Process, AddressSpace],
        unsampled: list[Process],
        to_protect: set[int],
        found: Round,
    ) -> None:
        firmware, began = self._firmware, time.thread_time()
        for process, space in spaces.items():
            restart = process.pid in to_protect and writes.method() == Method.USERFAULTFD
            with suppress(OSError):
                if process in unsampled and not self.stopping:
                    if restart:
                        self._pins.note_protection(process.pid, held=False)
                    found.rewritten += space.writes.sample(
                        process.task, procfs.maps(process.task), restart=restart
                    )
                if space.writes.trusted and has_lasting_pins(
                    process.task, io_uring=self._options.allow_io_uring
                ):
                    space.writes.distrust()
        if self.stopping:
            return
        firmware.age()
        self._steal.update()
        counts = [firmware.counts(space.id) for space in spaces.values() if space.writes.is_watching]
        found.pending = sum(each.pending for each in counts)
        copies = self.is_on and any(each.settled if self.budget is None else each.pending for each in counts)
        if copies or self._pins.blocked():
            self._pins.look()
        found.cost += time.thread_time() - began
        rest = partial(self._finish, processes, spaces, found, copies)
        if self._pins.waits_for_running():
            self._rest, self._waiting_since, self.next_round = rest, time.monotonic(), 0.0
        else:
            rest()

    def _await_stops(self, rest: Callable[[], None]) -> Callable[[], None]:
        """Returns to the event loop meanwhile, so that no trigger waits for a starved thread."""
        self._pins.interrupt_running()
        waited = time.monotonic() - self._waiting_since
        if self._pins.waits_for_running() and waited < _HOLD_PATIENCE:
            self.next_round = time.monotonic() + max(_SOONEST_STOP, waited / 2)
            return self._pins.look_once
        self._rest = None
        return rest

    def _finish(
        self, processes: list[Process], spaces: dict[Process, AddressSpace], found: Round, copies: bool
    ) -> None:
        budget, written, blocked = self.budget, self._firmware.bytes_written, self._pins.blocked()
        sources = {
            space.id: ProcessMemory(process.task)
            for process, space in spaces.items()
            if copies and space.writes.is_watching and process.pid not in blocked
        }
        try:
            if sources:
                self._pins.note_copy()
            self._look_for_outside_writers(processes, spaces)
            if sources:
                found.drained = self._write(sources, budget)
            self._look_around(processes, found)
            self._make_ready(budget)
        except StoreError as error:
            self._store_trouble = [str(error)]
            self._job.warn_once(f"a save would fail now: {error}", "store")
        finally:
            self._pacer.count_writes(self._firmware.bytes_written - written)
        pause = self._pacer.pause_after(found, budget, self._room(budget or 0))
        self.next_round = time.monotonic() + pause
        self._check_budget(found)

    def _look_for_outside_writers(
        self, processes: list[Process], spaces: dict[Process, AddressSpace]
    ) -> None:
        threads = {tid for process in processes for tid in process.tids}
        written = self._pins.written_from_outside(threads, lambda: self.stopping)
        for process, space in spaces.items():
            if not written.isdisjoint(process.tids):
                space.writes.distrust()

    def _write(self, sources: dict[int, ProcessMemory], budget: float | None) -> int:
        if budget is not None:
            # Pages written in every round would be stored in vain, so they wait while there is room.
            stored = self._firmware.store_pages(sources, which="cool")
            excess = self.pending_pages() - int(self._room(budget) * _ROOM_FOR_HOT_PAGES)
            return stored + (self._firmware.store_pages(sources, limit=excess) if excess > 0 else 0)
        counts = self._firmware.counts()
        limit = self._pacer.allowance(counts.stored + counts.pending)
        return self._firmware.store_pages(sources, which="settled", limit=limit) if limit else 0

    def _make_ready(self, budget: float | None) -> None:
        """Tables and room, so that the commit finds both."""
        if self.stopping or (budget is not None and time.monotonic() < self._next_tables):
            return
        self._next_tables = time.monotonic() + _SURVEY_EVERY
        if self.is_on:
            self._firmware.write_ahead()
        self._firmware.reserve(self.pending_pages() + self._firmware.counts().stored // 4)
        self._store_trouble = []

    def _look_around(self, processes: list[Process], found: Round) -> None:
        if self.stopping or time.monotonic() < self._next_survey:
            return
        began = time.thread_time()
        survey = Survey(self._job, processes)
        with suppress(OSError):
            survey.blockers += confinement.job_blockers(self._job)
        self._descriptors = 0
        for process in processes:
            with suppress(OSError):
                self._descriptors += len(os.listdir(f"/proc/{process.task}/fd"))
                status = procfs.status(process.task)
                survey.blockers += confinement.filter_blockers(self._job, process, status)
                survey.blockers += confinement.process_blockers(self._job, process, status)
                survey.blockers += self._region_blockers(process)
        # A save holds a copy of each, and opens files of its own.
        fds.make_room(2 * self._descriptors + _SPARE_DESCRIPTORS)
        self._job.part(Sleepers).look(survey)
        descriptors.survey(survey)
        files.survey(survey)
        if self.stopping:
            return
        self._survey, self._next_survey = survey, time.monotonic() + _SURVEY_EVERY * 0.9
        found.cost += time.thread_time() - began
        # A look at a running job is not atomic, so only what is seen twice is believed.
        survey.blockers = list(dict.fromkeys(survey.blockers))
        for blocker in self._suspected.intersection(survey.blockers):
            self._job.warn_once(f"a save would be refused now: {blocker}")
        self._suspected = set(survey.blockers)

    def _region_blockers(self, process: Process) -> list[str]:
        flags = {region.flags for region in self._spaces.regions_of(process.pid)}
        return [
            f"{process} uses {what}"
            for flag, what in regions.UNSUPPORTED.items()
            if any(f & flag for f in flags)
        ]

    def _check_budget(self, found: Round) -> None:
        budget = self._options.budget
        if budget is None:
            return
        over = found.pending > self._room(budget)
        self._outrun_rounds = self._outrun_rounds + 1 if over or self.predicted_seconds() > budget else 0
        if self._outrun_rounds >= _OUTRUN_ROUNDS:
            cause = (
                "the job changes memory faster than it can be drained" if self.is_on else "nothing is drained"
            )
            self._job.warn_once(
                f"a save would take longer than the budget of {duration(budget)}: {cause}", "budget"
            )
