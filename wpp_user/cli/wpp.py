"""wpp, which hands over to a subcommand.

That is a module here with `EXAMPLES`, `add_arguments(parser)` and `run(given) -> status`. Only the one that
is asked for is loaded.
"""

from __future__ import annotations

import argparse
import io
import sys
from importlib import import_module
from typing import Any, NoReturn

from wpp_user.cli import arguments
from wpp_user.cli.output import conclude

COMMANDS = {
    "list": "show each job: running, saved or finished",
    "status": "show how a running job stands if the power fails now",
    "inspect": "show what a save holds, and where its time went",
    "verify": "check every byte of a job's saves",
    "rm": "remove a job's saves",
    "doctor": "check this machine, with a real save and restore",
    "setup": "print or install what NUT, apcupsd, systemd or Slurm needs",
    "watch-ups": "follow a NUT server, and save the jobs when the power fails",
    "completion": "print the script that makes a shell complete wpp's commands",
}

_DESCRIPTION = """\
Whole process persistence: wpp-run starts a job, wpp-trigger saves it, and
wpp-restore brings it back, also after a reboot. This command does the rest.

""" + "\n".join(f"  {name:12}{summary}" for name, summary in COMMANDS.items())

_EXAMPLES = """
wpp-run ./program
wpp status --watch
wpp-trigger persist
wpp-restore
"""


def _module(command: str) -> Any:
    return import_module(f"wpp_user.cli.{command.replace('-', '_')}")


def parser(command: str | None = None) -> arguments.Parser:
    if command is None:
        made = arguments.Parser("wpp", _DESCRIPTION, _EXAMPLES, "COMMAND [--help] [OPTIONS]")
        made.add_argument("command", nargs="*", metavar="|".join(COMMANDS), help=argparse.SUPPRESS)
        return made
    module, summary = _module(command), COMMANDS[command]
    made = arguments.Parser(f"wpp {command}", f"{summary[0].upper()}{summary[1:]}.", module.EXAMPLES)
    module.add_arguments(made)
    return made


def _run() -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    command, *words = sys.argv[1:] or ["--help"]
    if command == "help":
        command, words = [*words, "--help"][0], ["--help"]
    if command not in COMMANDS:
        parser().parse_args([command])
        hint = arguments.guess(command, list(COMMANDS))
        if command in ("run", "trigger", "restore"):
            hint = f"; did you mean wpp-{command}?"
        elif command in ("persist", "snapshot"):
            hint = f"; did you mean wpp-trigger {command}?"
        parser().error(f"there is no command '{command}'{hint}")
    status: int = _module(command).run(parser(command).parse_args(words))
    return status


def main() -> NoReturn:
    conclude(_run)
