"""A report on standard output: drawn by rich on a terminal, and plain text anywhere else."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from wpp_user.cli.output import print_json
from wpp_user.text import duration, quoted, shown

if TYPE_CHECKING:
    from rich.console import Console, RenderableType

GOOD, DOUBTFUL, BAD, HEADING, FAINT = "green", "yellow", "bold red", "bold", "dim"
_BAR_WIDTH = 30


class Styled(NamedTuple):
    text: str
    style: str = ""


Cell = str | Styled


class _Table(NamedTuple):
    rows: list[list[Styled]]
    indent: int
    right: Sequence[int]  # The columns that are aligned to the right.


def is_terminal() -> bool:
    return bool(sys.stdout) and sys.stdout.isatty()


def console() -> Console:
    from rich.console import Console

    return Console(highlight=False)


def print_record(record: object) -> None:
    print_json(msgspec.to_builtins(record))


def ago(then: float) -> str:
    seconds = time.time() - then
    return f"{duration(round(seconds))} ago" if 1 <= seconds < 1e12 else "just now"


def command_line(words: Iterable[str]) -> str:
    return " ".join(map(quoted, words))


def bar(part: float, whole: float, width: int = _BAR_WIDTH) -> str:
    full, empty = "█░" if is_terminal() and sys.stdout.encoding.lower() == "utf-8" else "#."
    count = round(width * min(max(part / whole, 0), 1)) if whole else 0
    return full * count + empty * (width - count)


class Page:
    """Whatever text it is given, none of it can steer the terminal."""

    def __init__(self) -> None:
        self._tables: list[_Table] = []

    def line(self, text: str = "", style: str = "", indent: int = 0) -> None:
        self.table([[Styled(text, style)]], indent=indent)

    def table(
        self,
        rows: Iterable[Sequence[Cell]],
        header: Sequence[str] = (),
        indent: int = 0,
        right: Sequence[int] = (),
    ) -> None:
        if cells := [[Styled(cell) if isinstance(cell, str) else cell for cell in row] for row in rows]:
            cells[:0] = [[Styled(title, HEADING) for title in header]] if header else []
            safe = [[Styled(shown(text), style) for text, style in row] for row in cells]
            self._tables.append(_Table(safe, indent, right))

    def show(self) -> None:
        if is_terminal():
            console().print(self.drawn())
            return
        for rows, indent, right in self._tables:
            widths = [max(len(cell.text) for cell in column) for column in zip(*rows, strict=True)]
            for row in rows:
                padded = (
                    cell.text.rjust(widths[index]) if index in right else cell.text.ljust(widths[index])
                    for index, cell in enumerate(row)
                )
                print((" " * indent + "  ".join(padded)).rstrip())

    def drawn(self) -> RenderableType:
        from rich.console import Group
        from rich.padding import Padding
        from rich.table import Table
        from rich.text import Text

        parts = []
        for rows, indent, right in self._tables:
            grid = Table.grid(padding=(0, 2))
            for index in range(len(rows[0])):
                grid.add_column(justify="right" if index in right else "left", overflow="fold")
            for row in rows:
                grid.add_row(*(Text(text or " ", style) for text, style in row))
            parts.append(Padding.indent(grid, indent))
        return Group(*parts)
