"""wpp verify"""

from __future__ import annotations

import argparse

from wpp_user.cli import arguments, choice, page
from wpp_user.cli.output import Printer, option_for
from wpp_user.errors import StoreDamaged
from wpp_user.reports.verification import Verdict
from wpp_user.text import duration, size

EXAMPLES = """
wpp verify
wpp verify --store /data/render --generation 7
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_job(parser)
    arguments.add_generation(parser, "each")
    arguments.add_quiet(parser)
    arguments.add_json(parser)


def _damage(verdict: Verdict) -> str:
    return verdict.damage or f"generation {verdict.generation} cannot be rewound: {verdict.undo_damage}."


def run(given: argparse.Namespace) -> int:
    job = choice.saved_job(given.store, given.name)
    verdicts = job.verify(given.generation, Printer(job, quiet=given.quiet))
    whole = [each for each in verdicts if not each.damage and not each.undo_damage]
    if given.json:
        page.print_record({"store": job.store, "generations": verdicts})
    elif not given.quiet:
        report = page.Page()
        for each in whole:
            took = f"{size(each.stored_bytes)} checked in {duration(each.seconds)}"
            report.line(f"Generation {each.generation} of {job} is whole: {took}.", page.GOOD)
            if each.unrewindable:
                report.line(f"Its files cannot be rewound: {each.unrewindable}.", page.DOUBTFUL, indent=2)
        report.show()
    if damage := [_damage(each) for each in verdicts if each not in whole]:
        if whole and verdicts[-1] not in whole:
            number = whole[-1].generation
            damage.append(
                f"Generation {number} is whole: wpp-restore {option_for(job)} --generation {number}"
            )
        elif not verdicts[-1].damage and not whole:
            damage.append(
                "To start afresh on the files as they are: wpp-run --resume --changed-files restart"
            )
        elif not whole and given.generation is None:
            damage.append("No generation is whole; to start again, use wpp-run --fresh.")
        raise StoreDamaged("\n".join(damage))
    return 0
