"""Starts a new job."""

from __future__ import annotations

import errno
import os
import time
from contextlib import suppress

from wpp_user.directory import FINISHED
from wpp_user.errors import ProgramNotFound, ProgramNotRunnable, WppError
from wpp_user.linux import namespaces, procfs, tracer
from wpp_user.linux.namespaces import Denied, ExecFailed, Init, Program
from wpp_user.options import Options
from wpp_user.state.origin import Origin
from wpp_user.supervisor.command_line import working_directory
from wpp_user.supervisor.loop import Supervisor
from wpp_user.supervisor.post import Post, widen_descriptor_limit
from wpp_user.text import explain, shown
from wpp_user.tracking.spaces import Spaces


def find_program(name: bytes) -> bytes:
    """Searches as `env` does."""
    folders = [b""] if b"/" in name else os.environb.get(b"PATH", os.fsencode(os.defpath)).split(b":")
    paths = [name if b"/" in name else os.path.join(folder or b".", name) for folder in folders if name]
    existing = [path for path in paths if os.path.exists(path)]
    for path in existing:
        if os.access(path, os.X_OK) and not os.path.isdir(path):
            return path
    if existing:
        cause = "it is a directory" if os.path.isdir(existing[0]) else "it is not executable; see chmod +x"
        raise ProgramNotRunnable(f"cannot run {shown(existing[0])}: {cause}")
    where = (
        "no such file" if b"/" in name else "not found in PATH; for a program in this directory, put ./ first"
    )
    raise ProgramNotFound(f"cannot run {shown(name)}: {where}")


def inherited_descriptors() -> list[int]:
    """Those beyond the standard streams, which go to the program."""
    found = []
    for fd in map(int, os.listdir("/proc/self/fd")):
        with suppress(OSError):
            if fd > 2 and os.get_inheritable(fd):
                found.append(fd)
    return found


def launch(post: Post, path: bytes, argv: list[bytes], options: Options, *, undoable: bool) -> Supervisor:
    """If `undoable`, what the job does to files is recorded before its first save too."""
    # Python may have added to its environment, and this is the one that it was given.
    environment = procfs.read("self", "environ").split(b"\0")[:-1]
    program = Program(path, argv, environment, *post.inherited_signals, post.prepare_tracing(options))
    init = _start_init(post, program)
    try:
        (first,) = procfs.children(init.pid, init.pid)
        origin = Origin(
            os.path.abspath(path),
            os.path.realpath(path),
            argv,
            time.time_ns(),
            procfs.status(first).numbers("NSpid")[-1],
            directory=working_directory(),
        )
        _attach(first)
        _execute(init, path)
        # Only now that the program runs may earlier saves go.
        if post.job.firmware.generations():
            post.job.firmware.discard()
        post.directory.remove_undo_record()
        post.directory.remove(FINISHED, durable=True)
        post.directory.set_command(argv)
        if undoable:
            from wpp_user.undo.start import record_from_start

            record_from_start(post.job, inherited_descriptors())
    except BaseException:
        init.close()
        raise
    for fd in inherited_descriptors():
        os.close(fd)
    widen_descriptor_limit()
    init.begin()
    return Supervisor(post, init, Spaces(post.job, intercept=options.track == "intercept"), origin, options)


def _start_init(post: Post, program: Program) -> Init:
    try:
        init = Init(post.lock, isolated=True, program=program)
    except Denied as error:
        post.listener.warn(
            f"{explain(error)}. The job runs without namespaces, so it can be restored only where its "
            "PIDs are free and the clock is no earlier, as in a fresh container.\n"
            f"To lift that: {namespaces.how_to_allow()}."
        )
        init = Init(post.lock, isolated=False, program=program)
    post.job.init, post.job.isolated = init.pid, init.isolated
    return init


def _attach(first: int) -> None:
    """In either tracking mode, so that a ban on ptrace shows now and not at the power cut."""
    try:
        tracer.interrupt(first)
    except OSError as error:
        raise WppError(
            f"cannot trace the program: {error.strerror}. wpp needs ptrace: kernel.yama.ptrace_scope "
            "must be 0 or 1, and wpp-run itself must not be traced with its children"
        ) from None
    while not tracer.await_holds(1):
        pass
    tracer.release(first)


def _execute(init: Init, path: bytes) -> None:
    def await_readable(fd: int) -> None:
        while not tracer.serve([fd], None):
            pass

    try:
        init.start_program(await_readable)
    except ExecFailed as error:
        if error.errno == errno.ENOENT:
            raise ProgramNotFound(f"cannot run {shown(path)}: its interpreter or loader is missing") from None
        raise ProgramNotRunnable(f"cannot run {shown(path)}: {error.strerror}") from None
