"""Looks at the running job's files: tells what would block a save, and does a save's work ahead."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable
from contextlib import suppress

from wpp_user.errors import Unsupported
from wpp_user.linux import procfs
from wpp_user.linux.arch import PAGE
from wpp_user.state.context import Job, Process, Survey
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.files import sysv
from wpp_user.state.files.census import Census, Seen
from wpp_user.state.files.contents import LARGEST_DIGEST, MIB, Allowance, Library, is_summed
from wpp_user.state.files.inodes import closing, identity, through, version, whole_pages

_DIGESTED_A_ROUND = 8 * MIB


class Watch:
    """What one survey leaves for the next."""

    def __init__(self, job: Job) -> None:
        self.descriptions: list[Found] = []  # Put here by the survey of descriptors.
        self.mappings: dict[bytes, procfs.Mapping] = {}  # By their lines in maps.
        self.files: set[tuple[int, int]] = set()


def survey(survey: Survey) -> None:
    watch, library = survey.job.part(Watch), survey.job.part(Library)
    census = Census(survey.job)
    parsed, watch.mappings = watch.mappings, {}
    for process in survey.processes:
        with suppress(OSError):
            _look_at(survey, census, process, parsed)
    descriptions, watch.descriptions = watch.descriptions, []
    for found in descriptions:
        with suppress(OSError, Unsupported):
            census.opened(found)
    ahead = _Ahead(survey, library)
    for seen in census.seen:
        try:
            census.conclude(seen)
            # A file that is seen for the first time may soon be gone, and its leases are not known yet.
            ahead.work_on(seen, (seen.device, seen.inode) in watch.files)
        except Unsupported as error:
            survey.blockers.append(str(error))
        except OSError:
            continue
    watch.files = {(seen.device, seen.inode) for seen in census.seen}
    survey.blockers += survey.job.part(sysv.Tables).blockers(survey.processes)
    survey.spaces |= library.end_round()
    census.let_go()


def _look_at(survey: Survey, census: Census, process: Process, parsed: dict[bytes, procfs.Mapping]) -> None:
    mappings = survey.job.part(Watch).mappings
    for line in procfs.read(process.task, "maps").split(b"\n"):
        if line and b" 00:00 0 " not in line:
            mapping = mappings[line] = parsed.get(line) or procfs.parse_mapping(line)
            try:
                census.mapped(process, mapping)
            except Unsupported as error:
                if str(error) not in survey.blockers:
                    survey.blockers.append(str(error))
            except procfs.GONE:
                continue
    census.linked(process, "cwd")


class _Ahead:
    def __init__(self, survey: Survey, library: Library) -> None:
        self._survey, self._library = survey, library
        self._allowance = Allowance()
        self._to_digest = _DIGESTED_A_ROUND

    def work_on(self, seen: Seen, known: bool) -> None:
        found, library = seen.stat, self._library
        if found is None:
            spans = {(mapping.offset, mapping.end - mapping.start) for _, mapping in seen.mappings}
            self._survey.extra_pages += min(sum(length for _, length in spans) // PAGE, _shared_pages(seen))
            return
        if not stat.S_ISREG(found.st_mode) or seen.kind == "kernel" or not seen.uses:
            return
        entry = library.entry(seen, found)
        ready = known and entry.contents.settled
        if self._allowance.grants_copy(seen, found.st_size):
            missing = library.missing_pages(entry.contents)
            if missing != 0 and ready and _pin(seen, found, self._copy):
                missing = library.missing_pages(entry.contents)
            everything = min(whole_pages(found.st_size), whole_pages(found.st_blocks * 512)) // PAGE
            self._survey.extra_pages += everything if missing is None else missing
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
            self._to_digest -= min(found.st_size, MIB)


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
