"""wpp rm"""

from __future__ import annotations

import argparse

from wpp_user.cli import arguments, choice, page
from wpp_user.cli.output import option_for, say
from wpp_user.text import counted, shown, size

EXAMPLES = """
wpp rm --name cache
wpp rm --store /data/render
wpp rm --name cache --set-aside
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_job(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--force", action="store_true", help="go on if the job's --device cannot be reached")
    add("--set-aside", action="store_true", help="delete only the files that restores have set aside")
    arguments.add_quiet(parser)
    arguments.add_json(parser)


def _clear_set_aside(given: argparse.Namespace) -> int:
    job = choice.job_with_set_aside(given.store, given.name)
    cleared = job.clear_set_aside()
    if given.json:
        page.print_record(cleared)
    elif not given.quiet:
        freed = f"{counted(cleared.files, 'file')}, {size(cleared.size_bytes)} freed"
        say(f"cleared {shown(cleared.path)}: {freed}" if cleared.files else f"{job} has no files set aside")
    return 0


def run(given: argparse.Namespace) -> int:
    if given.set_aside:
        return _clear_set_aside(given)
    job = choice.stopped_job(given.store, given.name)
    removed = job.remove(force=given.force)
    if given.json:
        page.print_record(removed)
        return 0
    if not given.quiet:
        freed = f"{shown(removed.device)} is free" if removed.device else f"{size(removed.freed_bytes)} freed"
        say(f"removed {job}; {freed}")
    if removed.set_aside:
        say(
            f"left {shown(removed.set_aside)} alone: it holds {size(removed.set_aside_bytes)} that restores "
            f"took from your files. To clear that: wpp rm --set-aside {option_for(job)}"
        )
    if others := list(map(shown, removed.left)):
        names = ", ".join(others[:3]) + (f" and {len(others) - 3} more" if others[3:] else "")
        say(f"left what wpp did not write in {shown(removed.store)}: {names}")
    return 0
