"""Turns this process into a supervisor, for a new job or a saved one."""

from __future__ import annotations

import resource
import time
from collections.abc import Callable, Mapping
from typing import Any, Literal

from wpp_user.directory import DATA, FINISHED, Directory
from wpp_user.errors import FilesAhead, NoSave, StoreError
from wpp_user.options import Options
from wpp_user.results import Listener
from wpp_user.state.streams import fill_closed_streams
from wpp_user.supervisor import launch, storage
from wpp_user.supervisor import post as posts
from wpp_user.supervisor.command_line import CommandLine, OtherCommand
from wpp_user.supervisor.loop import Supervisor
from wpp_user.supervisor.post import Post
from wpp_user.undo import ended

Existing = Literal["refuse", "resume", "fresh"]


def run(
    directory: Directory,
    argv: list[bytes],
    changes: Mapping[str, Any],
    listener: Listener,
    *,
    existing: Existing = "refuse",
    other_command: OtherCommand = "warn",
    device: bytes | None = None,
    changed_files: str | None = None,
    detach: bool = False,
) -> int:
    """`existing` says what to do about an unfinished save. Returns as Supervisor.run does."""
    began, options = time.monotonic(), Options(**changes)
    # A saved job resumes even if its program has been removed.
    if existing != "resume" or not directory.is_store():
        launch.find_program(argv[0])
    fill_closed_streams()
    made = directory.create()

    def start(post: Post) -> Supervisor:
        unfinished = existing != "fresh" and not directory.has(FINISHED)
        if unfinished and (firmware := storage.open_saves(directory, options.backend, device)):
            if existing == "refuse":
                raise StoreError(
                    f"{directory} holds a save that was not finished. Go on with it using --resume, "
                    "discard it with --fresh, or name another job with --name"
                )
            from wpp_user.supervisor.resume import Wish, resume

            post.use(firmware, options.backend)
            command = CommandLine(argv, other_command)
            wish = Wish(changes, argv[0], None, changed_files, fall_back=True, command=command)
            limit = resource.getrlimit(resource.RLIMIT_NOFILE)
            try:
                return resume(post, wish, began)
            except FilesAhead:
                resource.setrlimit(resource.RLIMIT_NOFILE, limit)
                post.job.firmware.close()
                listener.warn(
                    "the job ran on after its last save, so it starts afresh on its files as they are."
                )
        with storage.for_a_new_job(directory, options.backend, device) as firmware:
            post.use(firmware, options.backend)
            undoable = existing == "resume" and changed_files == "rewind" and options.every is not None
            if undoable and unfinished:
                from wpp_user.undo.start import rewind_to_start

                rewind_to_start(post.job)
            return launch.launch(post, launch.find_program(argv[0]), argv, options, undoable=undoable)

    return _supervise(directory, listener, start, detach, made)


def restore(
    directory: Directory,
    changes: Mapping[str, Any],
    listener: Listener,
    *,
    program: bytes | None = None,
    generation: int | None = None,
    device: bytes | None = None,
    changed_files: str | None = None,
    detach: bool = False,
) -> int:
    from wpp_user.supervisor.resume import Wish, resume

    began = time.monotonic()
    fill_closed_streams()
    check_restorable(directory)

    def start(post: Post) -> Supervisor:
        post.open_saves(changes.get("backend", "file"), device)
        return resume(post, Wish(changes, program, generation, changed_files), began)

    return _supervise(directory, listener, start, detach, made=[])


def check_restorable(directory: Directory) -> None:
    directory.check_access()
    if not directory.is_store() or not (directory.has(DATA) or directory.data()[1]):
        raise NoSave(f"{directory} holds no save; `wpp list` shows the jobs that have one")


def _supervise(
    directory: Directory,
    listener: Listener,
    start: Callable[[Post], Supervisor],
    detach: bool,
    made: list[bytes],
) -> int:
    status, ready_pipe = posts.detach() if detach else (None, -1)
    if status is not None:
        return status
    lock = posts.take_lock(directory)
    ended.keep_noted_end(directory.path)
    try:
        post = Post(directory, lock, listener, ready_pipe)
        supervisor = start(post)
    except BaseException:
        directory.undo_create(made)
        raise
    try:
        post.announce()
        code = supervisor.run()
    finally:
        supervisor.close()
        ended.note_end(lock)
    if not supervisor.persisted:
        post.conclude(code)
    if post.job.firmware.generations():
        post.job.firmware.shrink()
    return code
