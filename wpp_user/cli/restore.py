"""wpp-restore"""

from __future__ import annotations

import argparse
from typing import NoReturn

from wpp_user.api import Job
from wpp_user.cli import arguments, choice
from wpp_user.cli.output import Printer, conclude
from wpp_user.errors import FAILED
from wpp_user.foreground import split
from wpp_user.text import counted

_DESCRIPTION = """\
Bring a saved job back, and supervise it again with its earlier options unless
new ones are given. Without JOB, the only job that is waiting to be restored."""

_EXAMPLES = """
wpp-restore
wpp-restore --dry-run --name cache
wpp-restore --generation 41 --every none ./simulate
"""


def parser() -> arguments.Parser:
    made = arguments.Parser("wpp-restore", _DESCRIPTION, _EXAMPLES, "[JOB] [OPTIONS] [PROGRAM]")
    made.add_argument("program", metavar="PROGRAM", nargs="?", help="check that the save is of this program")
    arguments.add_job(made)
    arguments.add_generation(made)
    made.add_argument(
        "--dry-run", action="store_true", help="list obstacles and what would go back; change nothing"
    )
    arguments.add_json(made, "print the report of --dry-run as JSON")
    arguments.add_supervision(made)
    return made


def _dry_run(job: Job, given: argparse.Namespace, printer: Printer) -> int:
    from wpp_user.cli import undo
    from wpp_user.cli.page import Page, print_record

    found = job.dry_run(
        given.program, generation=given.generation, listener=printer, **arguments.settings(given)
    )
    subject = f"Generation {found.generation} of {job}" if found.generation else str(job)
    if given.json:
        print_record(found)
    elif found.obstacles:
        print(f"{subject} cannot be restored now; {counted(len(found.obstacles), 'obstacle')}:")
        for obstacle in found.obstacles:
            print("- " + obstacle.replace("\n", " "))
    elif not given.quiet:
        print(f"{subject} is whole, and nothing stands in the way of a restore.")
    if not given.json and not given.quiet:
        report = Page()
        undo.add_files(report, found.undo, found.set_aside, lists_all=given.verbose)
        report.show()
    return FAILED if found.obstacles else 0


def _run() -> int:
    line = parser()
    given = line.parse_args()
    if given.json and not given.dry_run:
        line.error("--json needs --dry-run")
    split(arguments.settings(given))  # Wrong usage is reported even where there is no job to choose.
    job = choice.restorable_job(given.store, given.name, given.program)
    printer = Printer(job, quiet=given.quiet, verbose=given.verbose)
    if given.dry_run:
        return _dry_run(job, given, printer)
    return job.restore_here(
        given.program,
        generation=given.generation,
        detach=given.detach,
        listener=printer,
        **arguments.settings(given),
    )


def main() -> NoReturn:
    conclude(_run)
