"""wpp status"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from wpp_user.api import Job
from wpp_user.cli import arguments, choice, page, undo
from wpp_user.cli.output import say
from wpp_user.cli.page import Cell, Page, Styled
from wpp_user.errors import NotRunning
from wpp_user.reports.status import Status
from wpp_user.text import counted, duration, size

EXAMPLES = """
wpp status
wpp status --name cache --watch
"""

_WATCH_EVERY = 0.5
# Of the time, the most that --watch spends on looking at the job's files.
_SHARE_FOR_FILES = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_job(parser)
    parser.add_argument("--watch", action="store_true", help="keep it up to date until the job ends")
    arguments.add_json(parser)


def _prospect(status: Status) -> Styled:
    if status.blockers:
        return Styled("the job cannot be saved", page.BAD)
    text = f"a save takes about {duration(status.predicted_seconds)}"
    if status.budget_seconds is None:
        return Styled(text, page.GOOD)
    within = status.predicted_seconds <= status.budget_seconds
    text += f", {'within' if within else 'over'} the budget of {duration(status.budget_seconds)}"
    return Styled(text, page.GOOD if within else page.BAD)


def _tracking(status: Status) -> str:
    if status.tracking == "none":
        return "none, so each save writes all memory; see `wpp doctor`"
    return f"{status.tracking}, --track {status.track}, " + (
        "draining" if status.draining else "not draining"
    )


def _page(job: Job, status: Status) -> Page:
    drained, pending = status.drained_bytes, status.pending_bytes
    restores = f", {counted(status.restores, 'restore')} since" if status.restores else ""
    last_save = "none yet"
    if status.last_generation:
        last_save = f"generation {status.last_generation}, {page.ago(status.last_saved or 0)}"
    rows: list[tuple[Cell, Cell]] = [
        (Styled("If the power fails now", page.HEADING), _prospect(status)),
        *(("Blocked by", Styled(blocker, page.BAD)) for blocker in status.blockers),
        ("Memory", page.bar(drained, drained + pending)),
        ("", f"{size(drained)} drained, {size(pending)} pending"),
        ("Last save", last_save),
        ("Written so far", size(status.written_bytes)),
        ("Tracking", _tracking(status)),
        ("Started", page.ago(status.started) + restores),
        ("Supervisor", f"PID {status.supervisor_pid}" + ("" if status.isolated else ", without namespaces")),
    ]
    report = Page()
    report.line(f"{job}: {page.command_line(status.command)}", page.HEADING)
    report.line()
    report.table(rows)
    undo.add_files(report, status.undo, status.set_aside)
    report.line()
    report.table(
        ((str(each.pid), str(each.inner_pid), str(each.threads), each.name) for each in status.processes),
        ("PID", "INSIDE", "THREADS", "PROCESS"),
        right=range(3),
    )
    return report


def _updates(job: Job, last: Status) -> Iterator[Status]:
    next_look = 0.0
    with suppress(NotRunning):
        while True:
            time.sleep(_WATCH_EVERY)
            began = time.monotonic()
            status = job.status(files=began >= next_look)
            if began >= next_look:
                next_look = began + (time.monotonic() - began) / _SHARE_FOR_FILES
            else:
                status.undo, status.set_aside = last.undo, last.set_aside
            yield (last := status)


def _print(job: Job, status: Status, as_json: bool) -> None:
    if as_json:
        page.print_record(status)
    else:
        _page(job, status).show()


def run(given: argparse.Namespace) -> int:
    job = choice.running_job(given.store, given.name)
    first = job.status()
    if not given.watch:
        _print(job, first, given.json)
        return 0
    updates = chain([first], _updates(job, first))
    if page.is_terminal() and not given.json:
        from rich.live import Live

        with Live(console=page.console(), auto_refresh=False, redirect_stdout=False) as live:
            for status in updates:
                live.update(_page(job, status).drawn(), refresh=True)
    else:
        for status in updates:
            _print(job, status, given.json)
            print(end="" if given.json else "\n", flush=True)
    say(f"{job} is no longer running")
    return 0
