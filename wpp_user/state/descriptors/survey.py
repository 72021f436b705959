"""Looks for what would block a save, beside the running job."""

from __future__ import annotations

import errno
import time
from collections.abc import Iterator
from contextlib import suppress

from wpp_user.state.context import Job, Process, Survey
from wpp_user.state.descriptors import refusals
from wpp_user.state.descriptors.capture import kind_of
from wpp_user.state.descriptors.kind import Found, Kind
from wpp_user.state.descriptors.lookup import open_numbers

# With very many descriptors, the last answer stands until looking has cost no more than this share of a core.
_SHARE = 0.02


def survey(survey: Survey) -> None:
    watch = survey.job.part(_Watch)
    if time.monotonic() >= watch.next_look:
        start = time.thread_time()
        watch.look(survey.processes)
        watch.next_look = time.monotonic() + (time.thread_time() - start) / _SHARE
    survey.blockers += (complaint for some in watch.complaints.values() for complaint in some)


class _Watch:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.next_look = 0.0
        self.complaints: dict[Kind | None, list[str]] = {}
        self.suspicions: set[str] = set()

    def look(self, processes: list[Process]) -> None:
        groups: dict[Kind, list[Found]] = {}
        complaints: dict[Kind | None, list[str]] = {None: []}
        suspicions: set[str] = set()
        for found in _descriptors(processes):
            with suppress(OSError):
                if self.job.streams.of_file(found.stat):
                    continue
                if kind := kind_of(found):
                    groups.setdefault(kind, []).append(found)
                else:
                    complaints[None].append(refusals.unclaimed(found))
        for kind, group in groups.items():
            try:
                complaints[kind] = list(kind.saver.blockers(self.job, group))
                suspected = set(kind.saver.suspicions(self.job, group))
                complaints[kind] += sorted(suspected & self.suspicions)
                suspicions |= suspected
            except OSError:
                complaints[kind] = self.complaints.get(kind, [])
        self.complaints, self.suspicions = complaints, suspicions


def _descriptors(processes: list[Process]) -> Iterator[Found]:
    for process in processes:
        with suppress(OSError):
            for number in open_numbers(process):
                yield Found(process, number, str(process.task), number, _never, holders=[(process, number)])


def _never() -> int:
    raise OSError(errno.EBUSY, "a running job's descriptors are not borrowed")
