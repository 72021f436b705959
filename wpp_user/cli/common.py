"""What the commands share."""

from __future__ import annotations

import argparse
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from wpp_user import directory
from wpp_user.directory import Directory
from wpp_user.errors import FAILED, NoSuchJob, WppError
from wpp_user.results import Listener
from wpp_user.text import explain


def say(message: str) -> None:
    with suppress(OSError):
        os.write(2, f"{os.path.basename(sys.argv[0])}: {message}\n".encode())


class Printer(Listener):
    def warn(self, message: str) -> None:
        say(message)

    def note(self, message: str) -> None:
        if os.environ.get("WPP_DEBUG"):
            say(message)


def guarded(work: Callable[[], int]) -> int:
    try:
        return work()
    except (WppError, OSError) as error:
        if os.environ.get("WPP_DEBUG"):
            raise
        say(str(error) if isinstance(error, WppError) else explain(error))
        return error.status if isinstance(error, WppError) else FAILED


def parser() -> argparse.ArgumentParser:
    made = argparse.ArgumentParser()
    made.add_argument("--store", type=os.fsencode)
    made.add_argument("--name", type=os.fsencode)
    return made


def _time(text: str) -> float:
    return float(text[:-2]) / 1000 if text.endswith("ms") else float(text.removesuffix("s"))


def _signal(text: str) -> int:
    return int(signal.Signals["SIG" + text.removeprefix("SIG")])


def add_options(made: argparse.ArgumentParser) -> None:
    made.add_argument("--detach", action="store_true")
    made.add_argument("--device", type=os.fsencode)
    made.add_argument("--changed-files", choices=("keep", "rewind"))
    made.add_argument("--track", choices=("intercept", "sample"))
    made.add_argument("--backend", choices=("file", "mmap"))
    made.add_argument("--no-drain", dest="drain", action="store_false", default=None)
    made.add_argument("--allow-io-uring", action="store_true", default=None)
    made.add_argument("--keep", type=int)
    made.add_argument("--persist-on", type=lambda text: tuple(map(_signal, text.split(","))))
    made.add_argument("--restore-signal", type=_signal)
    for name in ("--budget", "--every", "--hook-timeout"):
        made.add_argument(name, type=_time)
    for name in ("--before-persist", "--after-restore"):
        made.add_argument(name, type=os.fsencode)


def changes(arguments: argparse.Namespace) -> dict[str, Any]:
    from wpp_user.options import Options

    return {
        name: value for name in Options.__struct_fields__ if (value := getattr(arguments, name)) is not None
    }


def job(
    arguments: argparse.Namespace, fits: Callable[[Directory], bool], name: bytes | None = None
) -> Directory:
    if arguments.name:
        return directory.named(arguments.name)
    if store := arguments.store or os.environb.get(b"WPP_STORE"):
        return Directory(store)
    if name:
        return directory.named(name)
    found = list(filter(fits, directory.all_named()))
    if len(found) != 1:
        raise NoSuchJob("name a job with --name or --store")
    return found[0]
