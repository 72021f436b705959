"""wpp setup"""

from __future__ import annotations

import argparse
import os
import shutil
import signal
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from wpp_user.cli import arguments, watch_ups
from wpp_user.cli.output import say
from wpp_user.errors import ProgramNotFound, UsageError, WppError
from wpp_user.integrations import recipes
from wpp_user.integrations.install import install
from wpp_user.integrations.nut import Address
from wpp_user.integrations.recipes import Recipe
from wpp_user.text import shown

_DESCRIPTION = """\
Print the files with which a UPS daemon, systemd or Slurm saves and resumes
jobs. With --install, write them. Nothing is started or enabled."""

_EXAMPLES = {
    "nut": "wpp setup nut --install myups@localhost --min-runtime 5min",
    "apcupsd": "wpp setup apcupsd --install",
    "systemd": "wpp setup systemd --install --name cache --run-as redis redis-server",
    "slurm": "wpp setup slurm --every 30min ./simulate --steps 1e9 > job.sbatch",
}
EXAMPLES = "\n".join(_EXAMPLES.values())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = _DESCRIPTION
    systems = parser.add_subparsers(dest="system", required=True, metavar="|".join(_EXAMPLES))

    def add(name: str, help: str, usage: str) -> argparse.ArgumentParser:
        one = systems.add_parser(
            name, help=help, description=f"Print or install {help}.", examples=_EXAMPLES[name], usage=usage
        )
        one.add_argument("--install", action="store_true", help="write the files instead of printing them")
        one.add_argument("--force", action="store_true", help="replace files that differ")
        return one

    nut = add("nut", "a hook for upsmon, and with UPS a service that watches it", "[OPTIONS] [UPS[@HOST]]")
    nut.add_argument("ups", nargs="?", help=argparse.SUPPRESS)
    watch_ups.add_limits(nut)

    apcupsd = add("apcupsd", "hooks for apccontrol", "[OPTIONS]")

    systemd = add("systemd", "a unit for SIGPWR, and one for PROGRAM", "[OPTIONS] [[--] PROGRAM [ARG...]]")
    systemd.add_argument("--name", help="call the unit wpp-job-NAME (default: after the program)")
    systemd.add_argument("--store", metavar="DIR", help="the job's store (default: /var/lib/wpp/NAME)")
    systemd.add_argument("--run-as", metavar="USER", help="whose job it is (default: root)")

    slurm = add("slurm", "a batch script, wpp-job.sbatch", "[OPTIONS] [--] PROGRAM [ARG...]")
    slurm.add_argument(
        "--stores",
        metavar="DIR",
        default="wpp-stores",
        help="where each job gets its store (default: %(default)s)",
    )

    for one in (nut, apcupsd, systemd):
        one.add_argument("--root", metavar="DIR", help="install below this directory, not below /")
    for one in (systemd, slurm):
        arguments.add_supervision(one)
        one.add_argument("program", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)


def _spelled(value: object) -> str:
    if isinstance(value, float):
        return f"{value:f}".rstrip("0").rstrip(".") + "s"
    if isinstance(value, tuple):
        return ",".join(map(str, value)) or "none"
    return "none" if value is None else str(value)


def _options(settings: Mapping[str, Any]) -> Iterator[bytes]:
    """As they would be typed."""
    for name, value in settings.items():
        option = name.replace("_", "-")
        if isinstance(value, bool):
            yield os.fsencode(f"--{option}" if value else f"--no-{option}")
        else:
            unit = "B" if name == "undo_limit" and value is not None else ""
            yield os.fsencode(f"--{option}={_spelled(value)}{unit}")


def _commands() -> bytes:
    """Daemons have a PATH of their own, so the files name wpp's commands by their directory."""
    for path in (sys.argv[0], os.path.realpath(sys.argv[0])):
        if os.access(os.path.join(folder := os.path.dirname(os.path.abspath(path)), "wpp-run"), os.X_OK):
            return os.fsencode(folder)
    raise WppError(f"wpp-run is not beside {shown(sys.argv[0])}; run the wpp command that pip installed")


def _program(given: argparse.Namespace) -> list[str]:
    return list(given.program[given.program[:1] == ["--"] :])


def _run_arguments(given: argparse.Namespace, argv: list[str], changed_files: str | None) -> list[bytes]:
    """`changed_files` applies unless the user has chosen."""
    if given.detach:
        raise UsageError(f"{given.system} must keep sight of wpp-run; leave out --detach")
    if "persist_on" in given and signal.SIGTERM not in given.persist_on:
        raise UsageError(f"{given.system} asks for the save with SIGTERM; add TERM to --persist-on")
    loudness = {name: True for name in ("quiet", "verbose") if getattr(given, name)}
    default = {"changed_files": changed_files} if changed_files else {}
    return [*_options({**default, **arguments.settings(given), **loudness}), b"--", *map(os.fsencode, argv)]


def _absolute(path: str | None) -> bytes | None:
    if path == "":
        raise UsageError("a path is empty")
    return None if path is None else os.fsencode(os.path.abspath(path))


def _nut(given: argparse.Namespace) -> Recipe:
    limits = list(_options(watch_ups.given_limits(given)))
    if given.ups is None and limits:
        raise UsageError("those options are for watching a UPS; name it, as in myups@localhost")
    watch = [] if given.ups is None else [*limits, b"--", str(Address.parse(given.ups)).encode()]
    return recipes.nut(_commands(), watch)


def _systemd(given: argparse.Namespace) -> Recipe:
    if not (argv := _program(given)):
        if given.name or given.store or given.run_as or arguments.settings(given):
            raise UsageError("those options are for a job; name its program after them")
        return recipes.systemd(_commands(), None)
    if "/" not in argv[0]:
        if not (found := shutil.which(argv[0])):
            raise ProgramNotFound(f"{shown(argv[0])} is not in PATH; give its path")
        argv[0] = os.path.abspath(found)
    # Without snapshots, the save that a crash leaves is as old as the last stop.
    changed_files = None if getattr(given, "every", None) else "restart"
    service = recipes.Service(
        os.fsencode(os.path.basename(argv[0]) if given.name is None else given.name),
        _run_arguments(given, argv, changed_files),
        os.getcwdb(),
        _absolute(given.store),
        _absolute(getattr(given, "device", None)),
        given.run_as,
    )
    return recipes.systemd(_commands(), service)


def _slurm(given: argparse.Namespace) -> Recipe:
    if not (argv := _program(given)):
        raise UsageError("name a program, as in: wpp setup slurm ./program")
    if not given.stores or "device" in given:
        raise UsageError("the saves must lie where every node finds them; name a directory with --stores")
    return recipes.slurm(_commands(), _run_arguments(given, argv, "rewind"), os.fsencode(given.stores))


def run(given: argparse.Namespace) -> int:
    root = _absolute(getattr(given, "root", None))
    if (root or given.force) and not given.install:
        raise UsageError("--root and --force go with --install")
    make = {
        "nut": _nut,
        "apcupsd": lambda _: recipes.apcupsd(_commands()),
        "systemd": _systemd,
        "slurm": _slurm,
    }
    recipe = make[given.system](given)
    if given.install:
        for path in install(recipe.files, root or b"/", force=given.force):
            say(f"wrote {shown(path)}")
    else:
        several = len(recipe.files) > 1
        texts = [f"### {shown(file.path)}\n" * several + file.text for file in recipe.files]
        sys.stdout.buffer.write("\n".join(texts).encode())
        sys.stdout.flush()
        if given.system != "slurm":
            say(f"--install writes {' and '.join(shown(file.path) for file in recipe.files)}")
    for step in recipe.steps:
        say(f"then {step}")
    return 0
