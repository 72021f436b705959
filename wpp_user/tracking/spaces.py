"""The address spaces of the job's processes, and what is known of each."""

from __future__ import annotations

from wpp_user.errors import SaveFailed
from wpp_user.firmware import Region
from wpp_user.linux import procfs
from wpp_user.linux.pagemap import MADV_GUARD_INSTALL
from wpp_user.linux.tracer import Event, EventKind
from wpp_user.state.context import Job
from wpp_user.state.ptracer import Ptracers
from wpp_user.tracking.regions import Flagged, RegionFollower
from wpp_user.tracking.writes import WriteWatch


def _identity(stat: procfs.Stat) -> tuple[int, ...]:
    """execve changes where the code, the heap and the stack begin."""
    return tuple(stat[n] for n in (stat.START_TIME, stat.START_CODE, stat.START_BRK, stat.START_STACK))


class AddressSpace:
    def __init__(self, job: Job, id: int, identity: tuple[int, ...] = ()) -> None:
        self.id = id
        self.identity = identity
        self.regions = RegionFollower(job.firmware, id)
        self.writes = WriteWatch(job.firmware, id)


class Spaces:
    """Only the tracer's thread changes which spaces there are, and not while another works on them."""

    def __init__(self, job: Job, *, intercept: bool) -> None:
        self._job = job
        self._intercept = intercept
        self._by_pid: dict[int, AddressSpace] = {}
        # Processes whose new regions get flags that their calls do not show.
        self._unpredictable: set[int] = set()
        self._with_own_userfaultfd: set[int] = set()
        # Looking for them walks the page tables of all shared regions.
        self.may_have_shared_guards = not intercept

    def of(self, pid: int, stat: procfs.Stat) -> AddressSpace:
        """`stat` is that of a live thread. A process that has called execve gets a new space."""
        space, identity = self._by_pid.get(pid), _identity(stat)
        if space is None or space.identity != identity:
            self._drop(pid)
            space = self._by_pid[pid] = AddressSpace(self._job, self._job.new_space(), identity)
            space.writes.is_told = self._intercept
            if pid in self._with_own_userfaultfd:
                space.writes.distrust()
        return space

    def adopt(self, pid: int, task: int, space: AddressSpace) -> None:
        """Takes over the tables of a process that has just been restored."""
        space.identity = _identity(procfs.Stat(pid, f"task/{task}/stat"))
        space.writes.is_told = self._intercept
        self._by_pid[pid] = space
        self.may_have_shared_guards = True

    def _drop(self, pid: int) -> None:
        if space := self._by_pid.pop(pid, None):
            space.writes.disarm()
            self._job.firmware.drop_space(space.id)

    def keep_only(self, pids: set[int]) -> None:
        for pid in self._by_pid.keys() - pids:
            self._drop(pid)

    def drop_unused(self, other_spaces: set[int]) -> None:
        """Leaves the firmware only the processes' spaces and these."""
        kept = other_spaces | {space.id for space in self._by_pid.values()}
        for id in self._job.firmware.spaces():
            if id not in kept:
                self._job.firmware.drop_space(id)

    def reset(self) -> None:
        self.keep_only(set())
        self._job.firmware.reset()

    @staticmethod
    def is_current(space: AddressSpace, stat: procfs.Stat) -> bool:
        return space.identity == _identity(stat)

    def has_pages(self, pid: int) -> bool:
        counts = self._job.firmware.counts(self._by_pid[pid].id) if pid in self._by_pid else None
        return bool(counts and counts.stored + counts.pending)

    def regions_of(self, pid: int) -> list[Region]:
        space = self._by_pid.get(pid)
        return list(self._job.firmware.regions(space.id)) if space else []

    def follows(self, pid: int) -> bool:
        return self._intercept and pid not in self._unpredictable

    def mistrust_calls(self, pid: int) -> None:
        self._unpredictable.add(pid)

    def flagged(self, pid: int, task: int, space: AddressSpace, maps: list[procfs.Mapping]) -> Flagged:
        """The regions of a frozen process, with their flags."""
        flagged = space.regions.match(maps) if self.follows(pid) else None
        if flagged is None:
            # By now smaps also shows the restorer, which `maps` does not.
            space.regions.rebuild(task)
            flagged = space.regions.match(maps)
        if flagged is None:
            raise SaveFailed("the regions of a process changed while it was frozen")
        return flagged

    def note_shared_guards(self, found: bool) -> None:
        """For when the whole job has been searched."""
        self.may_have_shared_guards = found or not self._intercept

    def on_event(self, event: Event) -> None:
        """Touches only the region tables, so another thread may be at work on the pages."""
        space = self._by_pid.get(event.pid)
        if event.kind == EventKind.PTRACER:
            self._job.part(Ptracers).note(event)
            return
        if event.kind == EventKind.MADVISE and event.arguments[2] == MADV_GUARD_INSTALL:
            self.may_have_shared_guards = True
            return
        if event.kind == EventKind.RARE_CALL:
            # It may be any call, made by another convention.
            self.may_have_shared_guards = True
            if space:
                space.writes.is_told = False
        elif event.kind == EventKind.MAPPING_POLICY:
            self.mistrust_calls(event.pid)
        elif event.kind == EventKind.GONE:
            self._unpredictable.discard(event.pid)
            self._with_own_userfaultfd.discard(event.pid)
        if space and event.kind in (EventKind.EXEC, EventKind.GONE):
            space.identity = ()
        if space:
            space.regions.apply(event)

    def yield_userfaultfd(self, pid: int) -> None:
        """A region can have only one userfaultfd, and the program's own comes first."""
        self._with_own_userfaultfd.add(pid)
        if space := self._by_pid.get(pid):
            space.writes.distrust()
