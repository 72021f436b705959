"""Compares the command line that `wpp-run --resume` was given with the one that the saved job began with."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

from wpp_user.errors import RestoreFailed
from wpp_user.state.origin import Origin
from wpp_user.text import quoted, shown

OtherCommand = Literal["warn", "refuse"]


def working_directory() -> bytes:
    """Empty if it has been removed."""
    with suppress(OSError):
        return os.getcwdb()
    return b""


def _typed(argv: Sequence[bytes]) -> str:
    return " ".join(map(quoted, argv))


def _without_folder(argv: Sequence[bytes]) -> list[bytes]:
    """One program may be reached by several paths, but can act on its name, as xz and unxz do."""
    return [os.path.basename(argv[0]), *argv[1:]]


class CommandLine(NamedTuple):
    argv: list[bytes]
    if_other: OtherCommand

    def check(self, origin: Origin, wrong_program: list[str], warn: Callable[[str], None]) -> None:
        """`wrong_program` holds the obstacle, if the save is of another program altogether."""
        both = f"\n  saved: {_typed(origin.argv)}\n  given: {_typed(self.argv)}\n"
        ways_out = (
            "To run the given command, name another job with --name, or discard the save with --fresh. "
            "To go on with the saved one, use wpp-restore"
        )
        if wrong_program:
            raise RestoreFailed(f"{wrong_program[0].removesuffix('; name another job')}:{both}{ways_out}")
        if _without_folder(origin.argv) != _without_folder(self.argv):
            if self.if_other == "refuse":
                raise RestoreFailed(f"the save is of another command line:{both}{ways_out}")
            warn(
                f"the save is of another command line:{both}The saved job goes on with its own arguments. "
                "To run the given command instead, name another job, or use --fresh."
            )
        elif self.if_other == "refuse" and origin.directory not in (b"", working_directory()):
            warn(
                f"the saved job was started in {shown(origin.directory)}, and goes on with the files there. "
                "To run the command in this directory instead, name another job with --name."
            )
