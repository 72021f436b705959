"""The parts of a command line that several commands have."""

from __future__ import annotations

import argparse
import os
from typing import TYPE_CHECKING, Any, NoReturn, cast

from wpp_user import __version__
from wpp_user.cli import values
from wpp_user.errors import UsageError
from wpp_user.text import shown

if TYPE_CHECKING:
    from wpp_user.foreground import Settings


def _formatter(prog: str) -> argparse.HelpFormatter:
    # Left to find the width itself, argparse loads shutil and three compressors for every command.
    try:
        width = min(os.get_terminal_size().columns or 80, 100)
    except OSError:
        width = 80
    return argparse.RawDescriptionHelpFormatter(prog, max_help_position=29, width=width - 2)


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str, examples: str, usage: str | None = None) -> None:
        epilog = "examples:\n" + "\n".join("  " + line for line in examples.strip().splitlines())
        super().__init__(
            prog,
            usage and f"{prog} {usage}",
            description,
            epilog,
            formatter_class=_formatter,
            allow_abbrev=False,
        )
        self.add_argument("--version", action="version", version=f"wpp {__version__}")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{shown(message.removeprefix('argument '))}\nSee `{self.prog} --help`.")

    def parse_args(self, *arguments: Any, **keywords: Any) -> Any:
        given, unknown = self.parse_known_args(*arguments, **keywords)
        options = list(self._option_string_actions)
        for word in unknown:
            if word.startswith("-"):
                option = word.partition("=")[0]
                self.error(f"there is no option {option}{guess(option, options)}")
            self.error(f"'{word}' is a word too many" + "; to name a job, use --name" * ("--name" in options))
        return given


def guess(typed: str, known: list[str]) -> str:
    from difflib import get_close_matches

    return "".join(f"; did you mean {word}?" for word in get_close_matches(typed, known, 1, 0.7))


def add_job(parser: argparse.ArgumentParser) -> argparse._MutuallyExclusiveGroup:
    group = parser.add_argument_group("JOB").add_mutually_exclusive_group()
    group.add_argument("--name", help="the job of this name, under $XDG_STATE_HOME/wpp")
    group.add_argument("--store", metavar="DIR", help="the job in this directory (default: $WPP_STORE)")
    return group


def add_json(parser: argparse.ArgumentParser, help: str = "print the report as JSON") -> None:
    parser.add_argument("--json", action="store_true", help=help)


def add_generation(parser: argparse.ArgumentParser, default: str = "the newest") -> None:
    parser.add_argument(
        "--generation", metavar="N", type=values.count, help=f"which save (default: {default})"
    )


def add_quiet(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_loudness(parser: argparse.ArgumentParser, details: str) -> None:
    group = parser.add_mutually_exclusive_group()
    add_quiet(group)
    group.add_argument("-v", "--verbose", action="store_true", help=f"also print {details}")


def add_supervision(parser: argparse.ArgumentParser) -> None:
    """What wpp-run and wpp-restore both take. A setting that is not given is left out of the result."""
    parser.add_argument("--detach", action="store_true", help="return once the job runs")
    add_loudness(parser, "where the time of each save went")
    time, switch = values.or_none(values.time), argparse.BooleanOptionalAction

    add = parser.add_argument_group("when to save", argument_default=argparse.SUPPRESS).add_argument
    add("--every", metavar="TIME", type=time, help="take a snapshot this often, or none")
    add(
        "--persist-on",
        metavar="SIGNALS",
        type=values.signal_numbers,
        help="persist on these signals, or none (default: TERM,PWR)",
    )
    add("--keep", metavar="N", type=values.count, help="how many generations to keep (default: 2)")

    add = parser.add_argument_group("how to save", argument_default=argparse.SUPPRESS).add_argument
    add("--budget", metavar="TIME", type=time, help="write ahead so that a save takes at most this, or none")
    add("--drain", action=switch, help="write pages ahead while the job runs (default: on)")
    add(
        "--track",
        choices=("intercept", "sample"),
        help="follow mapping calls (default), or attach only to save",
    )
    add("--backend", choices=("file", "mmap"), help="how the store is written (default: file)")
    add("--device", metavar="PATH", help="keep the saves on a block device or preallocated file")
    add(
        "--undo-limit",
        metavar="SIZE",
        type=values.or_none(values.size),
        help="most that the undo record of files may take; 0B for no record (default: half the free space)",
    )
    add("--allow-io-uring", action=switch, help="let the job use io_uring, which blocks saves (default: off)")

    add = parser.add_argument_group("around a restore", argument_default=argparse.SUPPRESS).add_argument
    add(
        "--changed-files",
        choices=("rewind", "restart", "keep"),
        help="if the job's files are ahead of the save: take them back; start afresh (with --resume); "
        "or go on with them, which can corrupt them",
    )
    add("--before-persist", metavar="CMD", type=values.or_none(str), help="a shell command, or none")
    add("--after-restore", metavar="CMD", type=values.or_none(str), help="a shell command, or none")
    add("--hook-timeout", metavar="TIME", type=values.time, help="limit of --before-persist (default: 2s)")
    add(
        "--restore-signal",
        metavar="SIG",
        type=values.or_none(values.signal_number),
        help="send this to the program once it is restored, or none",
    )


def settings(given: argparse.Namespace) -> Settings:
    from wpp_user.foreground import Settings

    return cast(
        Settings, {name: value for name, value in vars(given).items() if name in Settings.__annotations__}
    )
