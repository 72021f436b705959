"""The examples in the pages on the commands and on Python run as they stand."""

import re
import sys
from pathlib import Path

import pytest

from tests.support.lone import lone_job
from wpp_user import results
from wpp_user.cli import restore, run, trigger
from wpp_user.reports import (
    contents,
    doctor,
    dry_run,
    listing,
    removal,
    set_aside,
    status,
    undo,
    verification,
)

DOCS = Path(__file__).parent.parent / "docs"


@pytest.mark.root
@pytest.mark.parametrize("page", ["commands.md", "python.md"])
def test_the_examples_run(make_job, page):
    job = lone_job(make_job)
    blocks = re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", (DOCS / page).read_text())
    assert len(blocks) >= 4
    for language, code in blocks:
        if file := re.match(r"# (\w+\.py)\n", code):
            (job.dir / file[1]).write_text(code)
            continue
        argv = ["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]
        with open(job.root / "output", "a") as output:
            ended = job.command(*argv, "-c", code, stdout=output, stderr=output, status=None)
        assert ended.returncode == 0, code + (job.root / "output").read_text()


def test_every_option_is_documented():
    page = (DOCS / "commands.md").read_text()
    for command in (run, restore, trigger):
        options = {word for word in command.parser()._option_string_actions if word.startswith("--")}
        assert options <= set(re.findall(r"--[a-z-]+", page))


def test_the_documented_fields_are_those_of_the_records():
    """Fields are released for good, so this also fails when one is renamed or dropped."""
    table = (DOCS / "python.md").read_text().partition("## Records")[2]
    documented = {
        tuple(re.findall(r"`(\w+)`", row)) for row in re.findall(r"(?m)^\|.*`.*\| (`.*) \|$", table)
    }
    records = {
        getattr(value, "__struct_fields__", None) or getattr(value, "_fields", None)
        for module in (
            results,
            contents,
            doctor,
            dry_run,
            listing,
            removal,
            set_aside,
            status,
            undo,
            verification,
        )
        for name, value in vars(module).items()
        if getattr(value, "__module__", "") == module.__name__ and not name.startswith("_")
    }
    assert documented == records - {None}
