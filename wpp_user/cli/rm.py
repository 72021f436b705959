"""wpp rm"""

from __future__ import annotations

import argparse

from wpp_user.cli import arguments, choice, page
from wpp_user.cli.output import say
from wpp_user.text import shown, size

EXAMPLES = """
wpp rm --name cache
wpp rm --store /data/render
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_job(parser)
    parser.add_argument("--force", action="store_true", help="go on if the job's --device cannot be reached")
    arguments.add_quiet(parser)
    arguments.add_json(parser)


def run(given: argparse.Namespace) -> int:
    job = choice.stopped_job(given.store, given.name)
    removed = job.remove(force=given.force)
    if given.json:
        page.print_record(removed)
        return 0
    if not given.quiet:
        freed = f"{shown(removed.device)} is free" if removed.device else f"{size(removed.freed_bytes)} freed"
        say(f"removed {job}; {freed}")
    if removed.set_aside:
        say(f"left {shown(removed.set_aside)} alone: it holds what restores cut from your files")
    if others := list(map(shown, removed.left)):
        names = ", ".join(others[:3]) + (f" and {len(others) - 3} more" if others[3:] else "")
        say(f"left what wpp did not write in {shown(removed.store)}: {names}")
    return 0
