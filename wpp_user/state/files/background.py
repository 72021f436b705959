"""Looks at the running job's files: tells what would block a save, and does a save's work ahead."""

from __future__ import annotations

import dataclasses
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from wpp_user.errors import Unsupported
from wpp_user.linux import procfs
from wpp_user.linux.arch import PAGE
from wpp_user.linux.fds import closing, identity, through
from wpp_user.state.context import Job, Process, Survey
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.files.census import Census, InodeKey, Seen
from wpp_user.state.files.contents import (
    LARGEST_DIGEST,
    LARGEST_OUTPUT,
    LARGEST_WRITTEN,
    MIB,
    Allowance,
    Library,
    is_summed,
    written_path,
)
from wpp_user.state.files.disks import Disks
from wpp_user.state.files.extents import whole_pages
from wpp_user.state.files.inodes import version
from wpp_user.state.files.record import CHANGES, STORES, UPDATES, WRITES
from wpp_user.text import counted, size

_DIGESTED_A_ROUND = 4 * MIB
_COST_OF_OPENING = 64 << 10  # In bytes that could be read meanwhile.
# With very many files, the last answer stands until looking has cost no more than this share of a core.
_SHARE = 0.005
_MANY_TEMPORARY_BYTES, _MANY_TEMPORARY_FILES = 1024 * MIB, 5000


def survey(survey: Survey) -> None:
    watch = survey.job.part(Watch)
    if time.monotonic() >= watch.next_look:
        watch.look(survey.processes)
    survey.blockers += [*watch.blockers, *survey.job.part(Disks).errors()]
    survey.extra_pages += watch.pages


class Watch:
    """What the last look has found."""

    def __init__(self, job: Job) -> None:
        self.blockers: dict[str, None] = {}
        self.pages = 0
        self.large_outputs: list[bytes] = []  # Those that the undo record will need a copy of.
        self.next_look = 0.0
        self._job = job
        self._descriptions: list[Found] = []
        self._descriptions_are_new = False
        self._mappings: dict[bytes, procfs.Mapping] = {}  # By their lines in maps.
        self._files: set[InodeKey] = set()

    def hand_over(self, descriptions: list[Found]) -> None:
        """Spares this survey a walk through all descriptors."""
        self._descriptions, self._descriptions_are_new = descriptions, True

    def look(self, processes: list[Process]) -> None:
        began, looked = time.thread_time(), time.monotonic()
        census, library = Census(self._job), self._job.part(Library)
        self.blockers = {}
        parsed, self._mappings = self._mappings, {}
        for process in processes:
            with suppress(OSError):
                self._look_at(census, process, parsed)
        for found in self._open_files():
            with self._noting():
                census.opened(found)
        if processes:
            with suppress(OSError):
                census.add_temporaries(processes[0])
        self.next_look = time.monotonic() + (time.thread_time() - began) / _SHARE
        ahead, disks = _Ahead(library), self._job.part(Disks)
        for seen in census.seen:
            with self._noting():
                census.conclude(seen)
                if path := written_path(seen):
                    disks.is_writing(seen.device, seen.source, path)
                # A file that is seen for the first time may soon be gone, and its leases are not known yet.
                ahead.work_on(seen, seen.key in self._files)
        self._files = {seen.key for seen in census.seen}
        self.pages = ahead.pages_left
        self.large_outputs = []
        for seen in filter(_is_large_output, census.seen):
            with self._noting():
                self.large_outputs += [] if seen.is_leased() else [seen.link]
        self._check_temporaries([seen.stat for seen in census.seen if seen.temporary_names and seen.stat])
        library.end_round()
        census.let_go()
        disks.let_go_of_idle(looked)

    def _check_temporaries(self, files: list[os.stat_result]) -> None:
        total = sum(min(found.st_size, found.st_blocks * 512) for found in files)
        if total > _MANY_TEMPORARY_BYTES or len(files) > _MANY_TEMPORARY_FILES:
            self._job.warn_once(
                f"the job has made {counted(len(files), 'temporary file')} of {size(total)}. Each save holds "
                "them, which takes time and room. What it writes outside /tmp, $TMPDIR, /dev/shm and /run "
                "stays where it is.",
                "temporary files",
            )

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except Unsupported as error:
            self.blockers[str(error)] = None
        except OSError:
            pass  # The job has moved on.

    def _look_at(self, census: Census, process: Process, parsed: dict[bytes, procfs.Mapping]) -> None:
        for line in procfs.read(process.task, "maps").split(b"\n"):
            if line and b" 00:00 0 " not in line:
                self._mappings[line] = parsed.get(line) or procfs.parse_mapping(line)
                with self._noting():
                    census.mapped(process, self._mappings[line])
        census.linked(process, "cwd")

    def _open_files(self) -> list[Found]:
        if not self._descriptions_are_new:
            earlier, self._descriptions = self._descriptions, []
            for old in earlier:
                with suppress(OSError):
                    if identity((found := dataclasses.replace(old)).stat) == identity(old.stat):
                        self._descriptions.append(found)
        self._descriptions_are_new = False
        return self._descriptions


class _Ahead:
    def __init__(self, library: Library) -> None:
        self.pages_left = 0  # For a save to copy.
        self._library = library
        self._allowance = Allowance()
        self._to_digest = _DIGESTED_A_ROUND
        self._interrupted = False

    def work_on(self, seen: Seen, known: bool) -> None:
        found, library = seen.stat, self._library
        if found is None:
            spans = {(mapping.offset, mapping.end - mapping.start) for _, mapping in seen.mappings}
            self.pages_left += min(sum(length for _, length in spans) // PAGE, _shared_pages(seen))
            return
        if (
            not stat.S_ISREG(found.st_mode)
            or seen.kind == "kernel"
            or not (seen.uses or seen.temporary_names)
        ):
            return
        entry = library.entry(seen, found)
        ready = known and entry.contents.settled and not self._interrupted
        if self._allowance.grants_copy(seen, found.st_size):
            missing = library.missing_pages(entry.contents)
            # A large file that the job keeps rewriting would wear the disk for nothing.
            ready &= not (entry.stale.space and seen.uses & CHANGES and found.st_size > MIB)
            if missing != 0 and ready and _pin(seen, found, self._copy):
                missing = library.missing_pages(entry.contents)
                self._interrupted = missing != 0  # A copy stops early when a trigger is waiting.
            everything = min(whole_pages(found.st_size), whole_pages(found.st_blocks * 512)) // PAGE
            self.pages_left += everything if missing is None or entry.must_be_compared(seen) else missing
        elif ready and entry.contents.digest is None and self._to_digest > 0:
            too_large = found.st_size > LARGEST_DIGEST
            if not (too_large and is_summed(entry.contents)):
                _pin(seen, found, self._sum_up)

    def _copy(self, seen: Seen, found: os.stat_result, fd: int) -> None:
        self._library.copy(seen, self._library.entry(seen, found), fd, strict=False)

    def _sum_up(self, seen: Seen, found: os.stat_result, fd: int) -> None:
        entry = self._library.entry(seen, found)
        if is_summed(entry.contents):
            self._to_digest -= self._library.digest_more(entry, fd, self._to_digest)
        else:
            self._library.sum_up(entry, fd)
            self._to_digest -= max(min(found.st_size, MIB), _COST_OF_OPENING)


def _is_large_output(seen: Seen) -> bool:
    if not seen.stat or seen.kind != "named" or seen.in_memory or seen.stat.st_size <= LARGEST_WRITTEN:
        return False
    if seen.temporary_names:
        return bool(seen.uses & CHANGES)
    return bool(
        seen.uses & (UPDATES | STORES) or (seen.uses & WRITES and seen.stat.st_size <= LARGEST_OUTPUT)
    )


def _pin(seen: Seen, found: os.stat_result, work: Callable[[Seen, os.stat_result, int], None]) -> bool:
    """The job runs, so its descriptor may be another file by now. A later change gives another version."""
    with closing(os.open(seen.source, os.O_PATH)) as handle:
        now = os.fstat(handle)
        if identity(now) != identity(found) or version(now) != version(found):
            return False
        seen.source = through(handle)
        with seen.reading(frozen=False) as fd:
            work(seen, found, fd)
    return True


def _shared_pages(seen: Seen) -> int:
    """An estimate: a vast shared mapping may be nearly empty."""
    sizes = (procfs.status(process.task) for process in seen.holders)
    return sum(status.number("RssShmem") + status.number("HugetlbPages") for status in sizes) * 1024 // PAGE
