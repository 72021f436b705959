"""Which job a command is about. This is on the way to a trigger, so it imports little."""

from __future__ import annotations

import os
from collections.abc import Sequence

from wpp_user import api
from wpp_user.api import Job
from wpp_user.cli.output import option_for
from wpp_user.errors import NoSuchJob

_ELSEWHERE = "for a store of its own, add --store DIR"


def given_job(store: str | None, name: str | None) -> Job | None:
    if name is not None:
        return Job.named(name)
    if store is not None:
        return Job(store)
    return Job(store) if (store := os.environ.get("WPP_STORE")) else None


def only(fitting: Sequence[Job], several: str, none: str) -> Job:
    if not fitting:
        raise NoSuchJob(none)
    if len(fitting) > 1:
        raise NoSuchJob(
            f"{several}; add one of these:" + "".join(f"\n  {option_for(job)}" for job in fitting)
        )
    return fitting[0]


def running_job(store: str | None, name: str | None) -> Job:
    return given_job(store, name) or only(
        [job for job in api.named_jobs() if job.is_running()],
        "several jobs are running",
        f"no named job is running. Start one with wpp-run; {_ELSEWHERE}",
    )


def saved_job(store: str | None, name: str | None) -> Job:
    return given_job(store, name) or only(
        [job for job in api.named_jobs() if (found := job.summary()).generation or found.problem],
        "several jobs have saves",
        f"no named job has a save. Make one with wpp-trigger snapshot; {_ELSEWHERE}",
    )


def stopped_job(store: str | None, name: str | None) -> Job:
    return given_job(store, name) or only(
        [job for job in api.named_jobs() if not job.is_running()] or api.named_jobs(),
        "there are several jobs",
        f"there is no named job; {_ELSEWHERE}",
    )


def job_with_set_aside(store: str | None, name: str | None) -> Job:
    return given_job(store, name) or only(
        [job for job in (*api.named_jobs(), *api.removed_jobs()) if job.set_aside()],
        "several jobs have files set aside",
        f"no named job has files set aside; {_ELSEWHERE}",
    )


def restorable_job(store: str | None, name: str | None, program: str | None) -> Job:
    """If no job is ready, one that nearly is will do: the restore then says what is wrong with it."""
    if job := given_job(store, name):
        return job
    jobs = api.named_jobs()
    if len(jobs) == 1:
        return jobs[0]
    entries = {job: job.summary() for job in jobs}
    if program is not None:
        word = os.path.basename(program)
        entries = {
            job: entry
            for job, entry in entries.items()
            if word in (job.name, *map(os.path.basename, entry.command[:1]))
        } or entries
    ready = [job for job, entry in entries.items() if entry.state in ("saved", "unreadable")]
    nearly = [job for job, entry in entries.items() if entry.generation]
    return only(
        ready or (nearly if len(nearly) == 1 else []),
        "several jobs could be restored",
        f"no named job is waiting to be restored. `wpp list` shows the jobs; {_ELSEWHERE}",
    )
