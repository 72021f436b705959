"""wpp watch-ups"""

from __future__ import annotations

import argparse
import signal

from wpp_user import api
from wpp_user.cli import values
from wpp_user.cli.output import outcome_line, say
from wpp_user.control import triggers
from wpp_user.errors import UsageError
from wpp_user.integrations import nut, ups
from wpp_user.integrations.ups import Order

_DESCRIPTION = """\
Follow a UPS on a NUT server, for all of your jobs; as root, for everybody's.

  on battery      take a snapshot, and write ahead as fast as the disk allows
  battery low     persist; so too at a forced shutdown, or silence on battery
  back on mains   write ahead at the usual pace

It runs until it is stopped, and does not shut the machine down."""

EXAMPLES = """
wpp watch-ups myups@localhost
wpp watch-ups rack@nas:3493 --min-runtime 5min
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = _DESCRIPTION
    parser.add_argument("ups", metavar="UPS@HOST", help="as upsc takes it, with :PORT if need be")
    add_limits(parser)


def add_limits(parser: argparse.ArgumentParser) -> None:
    for option, help in (
        ("--min-runtime", "also persist when the battery has only this long left"),
        ("--dead-time", "persist after this much silence on battery (default: 15s)"),
        ("--interval", "ask the server this often (default: 1s)"),
    ):
        parser.add_argument(option, metavar="TIME", type=values.time, default=argparse.SUPPRESS, help=help)


def given_limits(given: argparse.Namespace) -> dict[str, float]:
    found = {name: value for name, value in vars(given).items() if name in ups.Limits._fields}
    limits = ups.Limits(**found)
    if not 0 < 2 * limits.interval <= limits.dead_time:
        raise UsageError("--interval must be above zero, and at most half of --dead-time")
    return found


def _obey(order: Order) -> None:
    if order in (Order.HURRY, Order.RELAX):
        api.hurry_all(order == Order.HURRY)
        return
    for outcome in api.trigger_all(triggers.PERSIST if order == Order.PERSIST else triggers.SNAPSHOT):
        say(outcome_line(outcome))


def run(given: argparse.Namespace) -> int:
    address, limits = nut.Address.parse(given.ups), ups.Limits(**given_limits(given))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        ups.watch(address, limits, _obey, say)
    except KeyboardInterrupt:
        # Nobody would be left to tell the jobs that the mains are back.
        _obey(Order.RELAX)
        return 0
