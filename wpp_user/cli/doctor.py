"""wpp doctor"""

from __future__ import annotations

import argparse

from wpp_user import api
from wpp_user.cli import arguments, choice, page, values
from wpp_user.cli.page import Cell, Styled
from wpp_user.errors import FAILED

EXAMPLES = """
wpp doctor
wpp doctor --store /data/jobs --size 1GiB
"""

_STYLES = {"ok": page.GOOD, "warning": page.DOUBTFUL, "failure": page.BAD}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_job(parser)
    parser.add_argument("--size", type=values.size, default="64MiB", help="of the test job (default: 64MiB)")
    arguments.add_json(parser)


def run(given: argparse.Namespace) -> int:
    findings = api.doctor(choice.given_job(given.store, given.name), given.size)
    if given.json:
        page.print_record({"findings": findings})
    else:
        rows: list[tuple[Cell, ...]] = []
        for each in findings:
            rows.append((Styled(each.level, _STYLES[each.level]), each.check, each.detail))
            if each.fix:
                rows.append(("", "", Styled(f"Fix: {each.fix}", page.HEADING)))
        report = page.Page()
        report.table(rows)
        report.show()
    return FAILED if any(each.level == "failure" for each in findings) else 0
