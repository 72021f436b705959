"""Checks what a caller asks for, and then makes this process the job's supervisor."""

from __future__ import annotations

import math
import os
import signal
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, get_args

import msgspec

from wpp_user.directory import Directory
from wpp_user.errors import UsageError
from wpp_user.firmware import MAX_KEEP
from wpp_user.linux import procfs
from wpp_user.options import Options
from wpp_user.results import Listener
from wpp_user.supervisor import main as supervisor
from wpp_user.supervisor.command_line import OtherCommand
from wpp_user.supervisor.main import Existing
from wpp_user.supervisor.relay import RELAYED
from wpp_user.text import shown

Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]
ChangedFiles = Literal["keep", "rewind", "restart"]

IN_MEMORY = ("tmpfs", "ramfs")


class Settings(TypedDict, total=False):
    """What both a start and a restore take: the command-line options of the same names, times in seconds."""

    device: Path | None
    changed_files: ChangedFiles | None
    track: Literal["intercept", "sample"]
    backend: Literal["file", "mmap"]
    drain: bool
    budget: float | None
    every: float | None
    keep: int
    persist_on: Sequence[int]
    before_persist: str | bytes | None
    after_restore: str | bytes | None
    hook_timeout: float
    restore_signal: int | None
    allow_io_uring: bool
    undo_limit: int | None


def split(
    settings: Mapping[str, Any], *, may_restart: bool = False
) -> tuple[dict[str, Any], bytes | None, str | None]:
    """Returns the changes to the job's options, the device, and what to do about changed files."""
    changes = dict(settings)
    device, changed_files = changes.pop("device", None), changes.pop("changed_files", None)
    if changed_files not in (None, *get_args(ChangedFiles)):
        raise UsageError(f"changed_files is 'keep', 'rewind' or 'restart', not {changed_files!r}")
    if changed_files == "restart" and not may_restart:
        raise UsageError(
            "--changed-files restart chooses between resuming and starting afresh, "
            "so it works only with wpp-run --resume"
        )
    if unknown := changes.keys() - set(Options.__struct_fields__):
        raise UsageError(f"there is no option '{shown(min(unknown))}'")
    for hook in ("before_persist", "after_restore"):
        if isinstance(changes.get(hook), str | bytes):
            changes[hook] = os.fsencode(changes[hook]) or None
    try:
        options = msgspec.convert(changes, Options)
    except msgspec.ValidationError as error:
        raise UsageError(f"an option has a wrong value: {error}") from None
    _check(options)
    changes = {name: getattr(options, name) for name in changes}
    return changes, None if device is None else os.fsencode(device), changed_files


def _check(options: Options) -> None:
    for name in ("budget", "every", "hook_timeout"):
        if (seconds := getattr(options, name)) is not None and not 0 < seconds < math.inf:
            raise UsageError(f"--{name.replace('_', '-')} needs a time above zero")
    if any(b"\0" in (hook or b"") for hook in (options.before_persist, options.after_restore)):
        raise UsageError("a hook's command cannot hold a NUL")
    if not 1 <= options.keep <= MAX_KEEP:
        raise UsageError(f"cannot keep {options.keep} generations; choose from 1 to {MAX_KEEP}")
    if not 0 <= (options.undo_limit or 0) <= 2**63:
        raise UsageError("--undo-limit needs a size from zero to 8 EiB")
    if options.restore_signal not in (None, *signal.valid_signals()):
        raise UsageError(f"there is no signal {options.restore_signal}")
    for number in set(options.persist_on) - RELAYED:
        raise UsageError(f"signal {number} cannot be a trigger; choose one such as TERM, PWR, HUP or USR1")


def file_system(path: bytes) -> str | None:
    """The type of the one that holds the path, or would hold it."""
    while not os.path.exists(path):
        path = os.path.dirname(path)
    device = os.stat(path).st_dev
    wanted = b"%d:%d" % (os.major(device), os.minor(device))
    for words in map(bytes.split, procfs.read("self", "mountinfo").splitlines()):
        if words[2] == wanted:
            return shown(words[words.index(b"-", 6) + 1])
    return None


def run(
    directory: Directory,
    argv: Sequence[Path],
    settings: Mapping[str, Any],
    listener: Listener,
    existing: Existing,
    detach: bool,
    other_command: OtherCommand = "warn",
) -> int:
    changes, device, changed_files = split(settings, may_restart=existing == "resume")
    words = [] if isinstance(argv, str | bytes) else [os.fsencode(word) for word in argv]
    if not words or any(b"\0" in word for word in words):
        raise UsageError("a job needs a list of words without NUL: the program and its arguments")
    if existing not in get_args(Existing):
        raise UsageError(f"existing is 'refuse', 'resume' or 'fresh', not {existing!r}")
    if other_command not in get_args(OtherCommand):
        raise UsageError(f"other_command is 'warn' or 'refuse', not {other_command!r}")
    if (kind := file_system(directory.path)) in IN_MEMORY:
        listener.warn(
            f"{shown(directory.path)} is in memory ({kind}), so its saves will not outlast a reboot. "
            "Put it on a disk with --store"
        )
    return supervisor.run(
        directory,
        words,
        changes,
        listener,
        existing=existing,
        other_command=other_command,
        device=device,
        changed_files=changed_files,
        detach=detach,
    )


def restore(
    directory: Directory,
    program: Path | None,
    settings: Mapping[str, Any],
    listener: Listener,
    generation: int | None,
    detach: bool,
) -> int:
    changes, device, changed_files = split(settings)
    return supervisor.restore(
        directory,
        changes,
        listener,
        program=None if program is None else os.fsencode(program),
        generation=generation,
        device=device,
        changed_files=changed_files,
        detach=detach,
    )
