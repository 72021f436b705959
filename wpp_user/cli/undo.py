"""The part of a report that is about the job's files: what would go back, and what is set aside."""

from __future__ import annotations

from collections.abc import Sequence

from wpp_user.api import Job
from wpp_user.cli import page
from wpp_user.cli.output import option_for
from wpp_user.cli.page import Page
from wpp_user.reports.set_aside import SetAside
from wpp_user.reports.undo import FileChange, Undo
from wpp_user.text import counted, shown, size

_MOST_FILES = 10
_CHOICES = {
    "server": "The job is a server, so a restore needs --changed-files: restart, or rewind.",
    "terminal": "Someone has typed in the job, so a restore needs --changed-files: rewind, or restart.",
}


def set_aside_line(found: SetAside) -> str:
    return (
        f"{size(found.size_bytes)} in {counted(found.files, 'file')} set aside in {shown(found.path)}. "
        f"To clear that: wpp rm --set-aside {option_for(Job(found.store))}"
    )


def _rows(changes: Sequence[FileChange]) -> list[tuple[str, str]]:
    return [(each.change, each.path + " (output)" * each.stream) for each in changes]


def add_files(
    report: Page, undo: Undo | None, set_aside: SetAside | None, *, lists_all: bool = False
) -> None:
    def section(heading: str, rows: list[tuple[str, str]], style: str = "") -> None:
        if rows:
            report.line(f"{counted(len(rows), 'file')} {heading}:", style)
            report.table(rows if lists_all else rows[:_MOST_FILES], indent=2)
            if not lists_all and rows[_MOST_FILES:]:
                report.line(f"and {len(rows) - _MOST_FILES} more; --json lists all", page.FAINT, indent=2)

    if undo and undo.generation:
        report.line()
        section(f"would go back to generation {undo.generation}", _rows(undo.going_back))
        if not undo.going_back and all(each.generation != undo.generation for each in undo.unrewindable):
            report.line(f"No file would go back to generation {undo.generation}.")
        appended = [each for each in undo.staying if each.change == "appended"]
        changed = [each for each in undo.staying if each.change != "appended"]
        section("would keep what was appended, so lines may repeat", _rows(appended), page.DOUBTFUL)
        section("would stay ahead of the job's memory, which can corrupt data", _rows(changed), page.BAD)
        foreign = [("foreign", path) for path in undo.foreign]
        section("would stop a rewind, having been changed by another program too", foreign, page.BAD)
        if undo.needs_choice:
            report.line(_CHOICES[undo.needs_choice], page.DOUBTFUL)
        for each in undo.unrewindable:
            report.line(f"Generation {each.generation} cannot be rewound: {each.reason}.", page.DOUBTFUL)
    if undo and undo.size_bytes:
        report.line(f"The undo record takes {size(undo.size_bytes)}.")
    if set_aside and set_aside.files:
        report.line(set_aside_line(set_aside))
