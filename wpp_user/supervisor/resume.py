"""Chooses the generation to restore, and brings the job back from it."""

from __future__ import annotations

import signal
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec

from wpp_user.directory import FINISHED, Directory
from wpp_user.errors import (
    FilesAhead,
    NoSave,
    ProgramNotFound,
    ProgramNotRunnable,
    RestoreFailed,
    StoreDamaged,
)
from wpp_user.firmware import Firmware, Generation
from wpp_user.linux.namespaces import Denied
from wpp_user.restore.rebuild import Restore
from wpp_user.results import Restored
from wpp_user.state.context import Policy
from wpp_user.state.image import Image
from wpp_user.state.unsealed import read_image
from wpp_user.supervisor.command_line import CommandLine
from wpp_user.supervisor.launch import find_program
from wpp_user.supervisor.loop import Supervisor
from wpp_user.supervisor.post import Post, widen_descriptor_limit
from wpp_user.text import shown
from wpp_user.tracking.spaces import Spaces


class Wish(NamedTuple):
    """What the user asked of a restore."""

    changes: Mapping[str, Any]  # To the saved options.
    program: bytes | None = None
    generation: int | None = None
    changed_files: str | None = None
    fall_back: bool = False  # Take an older generation if the newest is damaged.
    command: CommandLine | None = None  # What wpp-run --resume was given.


def choose(directory: Directory, firmware: Firmware, number: int | None) -> Generation:
    kept = {generation.number: generation for generation in firmware.generations()}
    if not kept:
        raise NoSave(f"{directory} holds no save; start the job with wpp-run")
    if number is None and directory.has(FINISHED):
        raise NoSave(
            f"{directory} has finished. To go back to its last save anyway, add --generation {max(kept)}"
        )
    if number is not None and number not in kept:
        raise NoSave(f"{directory} has no generation {number}; it keeps {', '.join(map(str, kept))}")
    return kept[max(kept) if number is None else number]


def wrong_program(image: Image, program: bytes | None) -> list[str]:
    if program is None:
        return []
    path = None
    with suppress(ProgramNotFound, ProgramNotRunnable):
        path = find_program(program)
    if image.is_of(program, path):
        return []
    return [f"the save is of {shown(image.origin.program)}, not of {shown(program)}; name another job"]


def newest_good(firmware: Firmware, besides: int) -> Generation | None:
    for generation in reversed(firmware.generations()):
        if generation.number != besides:
            with suppress(StoreDamaged):
                firmware.verify(generation.number)
                read_image(firmware, generation.number)
                return generation
    return None


def resume(post: Post, wish: Wish, began: float) -> Supervisor:
    widen_descriptor_limit()
    generation = choose(post.directory, post.job.firmware, wish.generation)
    try:
        return _attempt(post, wish, generation, began)
    except StoreDamaged as error:
        damage = f"{str(error).rstrip('.')}."
        if not damage.startswith("generation"):
            damage = f"generation {generation.number} cannot be restored: {damage}"
        good = newest_good(post.job.firmware, generation.number)
        if not good:
            raise StoreDamaged(
                f"{damage}\nNo other generation is whole; to start again, use wpp-run --fresh."
            ) from None
        if not wish.fall_back:
            way_out = (
                f"Generation {good.number} is whole; restore it with wpp-restore --generation {good.number}."
            )
            raise StoreDamaged(f"{damage}\n{way_out}") from None
    post.listener.warn(f"{damage}\nResuming from generation {good.number}, the newest that is whole.")
    return _attempt(post, wish, good, began)


def policy_of(wish: Wish) -> Policy:
    """Where `restart` does not apply, the restore is an ordinary one."""
    return Policy(None if wish.changed_files == "restart" else wish.changed_files)


def _stop_if_ahead(restore: Restore, image: Image) -> None:
    # A store from before the undo record does not say whether the job was ever restored from it.
    if restore.undo.files_are_ahead or (image.undo.position < 0 and any(restore.files.obstacles())):
        raise FilesAhead


def _attempt(post: Post, wish: Wish, generation: Generation, began: float) -> Supervisor:
    try:
        return _restore(post, wish, generation, began, isolated=True)
    except Denied:
        return _restore(post, wish, generation, began, isolated=False)


def _restore(post: Post, wish: Wish, generation: Generation, began: float, *, isolated: bool) -> Supervisor:
    image = read_image(post.job.firmware, generation.number)
    options = msgspec.structs.replace(image.options, **wish.changes)
    firmware = post.start_over(options.backend)
    post.job.isolated = isolated
    seccomp_filter = post.prepare_tracing(options)
    spaces = Spaces(post.job, intercept=options.track == "intercept")
    with (
        post.heartbeat.beating(lambda *_: None),
        post.listener.working("restoring", firmware.progress),
        Restore(post.job, generation.number, image, policy_of(wish)) as restore,
    ):
        try:
            obstacles = wrong_program(image, wish.program)
            if wish.command:
                # Only the first attempt warns.
                wish.command.check(
                    image.origin, obstacles, post.listener.warn if isolated else lambda _: None
                )
            if not obstacles and wish.changed_files == "restart":
                _stop_if_ahead(restore, image)
            if obstacles := obstacles or restore.obstacles():
                more = f" ({len(obstacles) - 1} more; --dry-run lists them)" if obstacles[1:] else ""
                raise RestoreFailed(obstacles[0].rstrip(".") + more)
            init = restore.build(post.lock, spaces, seccomp_filter)
            if signal.SIGINT in signal.sigpending():
                raise RestoreFailed("interrupted")
            post.directory.remove(FINISHED, durable=True)
            restore.release()
        except FilesAhead:
            raise
        except RestoreFailed as error:
            untouched = "" if "untouched" in str(error) else " The save is untouched."
            raise RestoreFailed(f"{str(error).rstrip('.')}.{untouched}") from error

    image.origin.restores += 1
    away = max(0, time.time_ns() - image.time_ns) / 1e9
    supervisor = Supervisor(post, init, spaces, image.origin, options)
    post.listener.restored(
        Restored(generation.number, time.monotonic() - began, generation.stored_bytes, away)
    )
    supervisor.tell_of_restore(generation.number, away)
    return supervisor
