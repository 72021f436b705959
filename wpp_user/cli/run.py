"""wpp-run"""

from __future__ import annotations

import argparse
import os
from typing import NoReturn

from wpp_user.api import Job
from wpp_user.cli import arguments, choice
from wpp_user.cli.output import Printer, conclude

_DESCRIPTION = """\
Run a program so that it can be saved, and resumed after a reboot.
The job is named after the program unless JOB says otherwise. Ends as the
program does, or with 75 once the job has been persisted."""

_EXAMPLES = """
wpp-run ./simulate --steps 1e9
wpp-run --name cache --budget 100ms redis-server
wpp-run --resume --every 5min --store /data/render ./render
"""


def parser() -> arguments.Parser:
    made = arguments.Parser("wpp-run", _DESCRIPTION, _EXAMPLES, "[JOB] [OPTIONS] [--] PROGRAM [ARG...]")
    arguments.add_job(made)
    existing = made.add_mutually_exclusive_group()
    for word, help in (
        ("resume", "restore an unfinished save, else start"),
        ("fresh", "discard earlier saves"),
    ):
        existing.add_argument(f"--{word}", dest="existing", action="store_const", const=word, help=help)
    arguments.add_supervision(made)
    made.add_argument("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    return made


def _run() -> int:
    line = parser()
    given = line.parse_args()
    argv = given.command[given.command[:1] == ["--"] :]
    if not argv:
        line.error("name a program to run, as in: wpp-run ./program")
    # What has no base name is no program either, and is refused as such.
    base = os.path.basename(argv[0])
    named = choice.given_job(given.store, given.name)
    job = named or Job.named(base if base.strip(".") else "job")
    return job.start_here(
        argv,
        existing=given.existing or "refuse",
        # Every script of one interpreter has the same default name.
        other_command="warn" if named else "refuse",
        detach=given.detach,
        listener=Printer(job, quiet=given.quiet, verbose=given.verbose),
        **arguments.settings(given),
    )


def main() -> NoReturn:
    conclude(_run)
