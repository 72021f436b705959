"""wpp list"""

from __future__ import annotations

import argparse

from wpp_user import api
from wpp_user.cli import arguments, page, undo
from wpp_user.cli.output import say
from wpp_user.cli.page import Cell, Page, Styled
from wpp_user.reports.listing import Entry
from wpp_user.text import size

EXAMPLES = """
wpp list
wpp list --json
"""

_STYLES = {"running": page.GOOD, "saved": page.DOUBTFUL, "unreadable": page.BAD}
_LONGEST_COMMAND = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_json(parser)


def _row(entry: Entry) -> tuple[Cell, ...]:
    command = page.command_line(entry.command)
    return (
        entry.name or entry.store,
        Styled(
            entry.state + (f" on {entry.host}" if entry.host else ""), _STYLES.get(entry.state, page.FAINT)
        ),
        page.ago(entry.started) if entry.started else "-",
        page.ago(entry.saved) if entry.saved else "-",
        size(entry.size_bytes)
        if entry.size_bytes and (entry.generation or entry.state == "running")
        else "-",
        command if len(command) <= _LONGEST_COMMAND else command[: _LONGEST_COMMAND - 3] + "...",
    )


def run(given: argparse.Namespace) -> int:
    entries = api.list_jobs()
    left_behind = [found for job in api.removed_jobs() if (found := job.set_aside())]
    if given.json:
        page.print_record({"jobs": entries} | ({"removed": left_behind} if left_behind else {}))
        return 0
    if not entries:
        say("no job is running, and no named job is stored. Start one with wpp-run PROGRAM")
    report = Page()
    report.table(map(_row, entries), ("JOB", "STATE", "STARTED", "SAVED", "SIZE", "COMMAND"), right=[4])
    for entry in entries:
        if entry.problem:
            report.line(f"{entry.name or entry.store}: {entry.problem}", page.DOUBTFUL)
    for found in (*(entry.set_aside for entry in entries), *left_behind):
        if found and found.files:
            report.line(undo.set_aside_line(found))
    report.show()
    return 0
