"""wpp-trigger"""

from __future__ import annotations

import sys
from types import SimpleNamespace

from wpp_user import api
from wpp_user.cli import choice
from wpp_user.cli.output import Printer, conclude, outcome_line, print_json, saved_line, say
from wpp_user.control import triggers
from wpp_user.errors import FAILED
from wpp_user.light import TYPE_CHECKING
from wpp_user.results import Outcome
from wpp_user.text import shown

if TYPE_CHECKING:
    from typing import Any, NoReturn

    from wpp_user.cli.arguments import Parser

_DESCRIPTION = """\
Save a running job. Without JOB, the only named job that is running.

  persist, 10   save the job and end it; returns once the save is durable
  snapshot      save the job and let it go on
  reset, 20     drop the tracked tables, which are then built anew
  30, 40        pass a test page entry, or a test region, through the firmware
  50, 60        toggle the log of firmware events, or of device commands"""

_EXAMPLES = """
wpp-trigger persist
wpp-trigger --name cache snapshot
wpp-trigger --all persist
"""


def parser() -> Parser:
    import argparse

    from wpp_user.cli import arguments

    usage = "[JOB | --all] persist | snapshot | reset | NUMBER"
    made = arguments.Parser("wpp-trigger", _DESCRIPTION, _EXAMPLES, usage)
    words = (triggers.PERSIST, triggers.SNAPSHOT, triggers.RESET)
    made.add_argument("trigger", nargs="?", metavar="|".join(words), help=argparse.SUPPRESS)
    arguments.add_job(made).add_argument(
        "--all", action="store_true", help="every running job of yours; for root, of every user"
    )
    arguments.add_json(made, "print the result as JSON")
    arguments.add_loudness(made, "the path of the store")
    return made


def _parse(words: list[str]) -> Any:
    """The lines that are typed when the power fails are read without loading argparse."""
    given = SimpleNamespace(store=None, name=None, all=False, json=False, quiet=False, verbose=False)
    match words:
        case ["--store" | "--name" as option, value, "persist" | "snapshot"] if not value.startswith("-"):
            setattr(given, option[2:], value)
        case ["--all", "persist" | "snapshot"]:
            given.all = True
        case ["persist" | "snapshot"]:
            pass
        case _:
            line = parser()
            parsed = line.parse_args(words)
            if parsed.trigger is None:
                line.error("say what to do: persist, snapshot or reset")
            return parsed
    given.trigger = words[-1]
    return given


def _record(outcome: Outcome) -> dict[str, object]:
    saved, error = outcome.saved, outcome.error
    return {"store": outcome.store, "saved": saved and saved._asdict(), "error": error and str(error)}


def _trigger_all(trigger: str, given: Any) -> int:
    outcomes = api.trigger_all(trigger)
    if given.json:
        print_json({"jobs": list(map(_record, outcomes))})
    for outcome in outcomes:
        if outcome.error or not (given.quiet or given.json):
            say(outcome_line(outcome))
    if not (outcomes or given.quiet or given.json):
        say("no job is running")
    return FAILED if any(outcome.error for outcome in outcomes) else 0


def _run() -> int:
    given = _parse(sys.argv[1:])
    trigger = triggers.parse(given.trigger)
    if given.all:
        return _trigger_all(trigger, given)
    job = choice.running_job(given.store, given.name)
    if given.verbose:
        say(f"sending {trigger} to the job in {shown(job.store)}")
    try:
        saved = job.trigger(trigger, Printer(job, quiet=given.quiet))
    except KeyboardInterrupt:
        say("no longer waiting; the supervisor carries out what it was asked to")
        raise
    if given.json:
        print_json(saved._asdict() if saved else {})
    elif saved and not given.quiet:
        say(saved_line(job, saved))
    return 0


def main() -> NoReturn:
    conclude(_run)
