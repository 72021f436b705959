"""Probes the kernel, the privileges and a store's disk, and saves and restores a real job."""

from __future__ import annotations

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Literal

import msgspec
import psutil

from wpp_user import background, foreground
from wpp_user.control import client, triggers
from wpp_user.directory import Directory
from wpp_user.errors import PERSISTED, UsageError, WppError
from wpp_user.linux import namespaces, procfs, syscalls
from wpp_user.reports import probes
from wpp_user.text import duration, explain, shown, size
from wpp_user.tracking import writes

_MEBIBYTE = 1 << 20
_PATIENCE = 60.0
# It tells a sum of random memory, which a restart could not make again, and ends with its input.
_PROGRAM = """
import os, sys, zlib
memory = os.urandom(1 << 20) * int(sys.argv[1])
while sys.stdin.readline():
    print(os.getpid(), zlib.crc32(memory), flush=True)
"""


class Finding(msgspec.Struct):
    check: str
    level: Literal["ok", "warning", "failure"]
    detail: str
    fix: str | None = None


def examine(path: bytes, job_size: int) -> list[Finding]:
    available = psutil.virtual_memory().available
    if not _MEBIBYTE <= job_size <= available:
        raise UsageError(f"the test job's size must be from 1 MiB to the {size(available)} that are free")
    while not os.path.exists(path):
        path = os.path.dirname(path)
    names = os.uname()
    return [
        Finding("kernel", "ok", f"Linux {shown(names.release)} on {names.machine}"),
        _ptrace(),
        _namespaces(),
        _descriptors(),
        _tracking(),
        *_disk(path, job_size),
    ]


def _ptrace() -> Finding:
    scope = 0
    with suppress(OSError):
        scope = int(procfs.read("sys", "kernel/yama/ptrace_scope"))
    if scope < 2 or (scope == 2 and not os.geteuid()):
        return Finding("ptrace", "ok", "kernel.yama.ptrace_scope is not in the way")
    fix = "as root, run sysctl kernel.yama.ptrace_scope=1"
    if scope > 2:
        fix = "set it to 1 in /etc/sysctl.d, and reboot"
    return Finding("ptrace", "failure", f"kernel.yama.ptrace_scope is {scope}", fix)


def _namespaces() -> Finding:
    if denial := probes.namespace_denial():
        detail = f"{denial}; a job can be restored only where its PIDs are free, as in a fresh container"
        return Finding("namespaces", "warning", detail, namespaces.how_to_allow())
    return Finding("namespaces", "ok", "a job keeps its PIDs and its clock")


def _descriptors() -> Finding:
    with ExitStack() as opened:
        call = "kcmp"
        try:
            syscalls.kcmp(syscalls.KCMP_VM, os.getpid(), os.getpid())
            call = "pidfd_getfd"
            opened.callback(os.close, pidfd := syscalls.pidfd_open(os.getpid()))
            os.close(syscalls.pidfd_getfd(pidfd, pidfd))
        except OSError as error:
            detail = f"{call} fails ({error.strerror}), so saves are slower, and a few are refused"
            return Finding("descriptors", "warning", detail, "with Docker, add --cap-add SYS_PTRACE")
    return Finding("descriptors", "ok", "kcmp and pidfd_getfd work")


def _tracking() -> Finding:
    method = writes.method()
    if method != writes.Method.NONE:
        return Finding("tracking", "ok", f"written pages are found with {method.value}")
    fix = "use Linux 6.7 or later and allow userfaultfd, or a kernel with CONFIG_MEM_SOFT_DIRTY"
    if os.environ.get("WPP_TRACKING"):
        fix = "unset WPP_TRACKING"
    return Finding(
        "tracking", "warning", "written pages cannot be found, so each save writes all memory", fix
    )


def _disk(path: bytes, job_size: int) -> Iterator[Finding]:
    elsewhere = "choose a directory on a disk with --store or $XDG_STATE_HOME"
    try:
        scratch = tempfile.mkdtemp(prefix=b".wpp-doctor-", dir=path)
    except OSError as error:
        yield Finding("disk", "failure", f"cannot write in {shown(path)}: {error.strerror}", elsewhere)
        return
    try:
        kind, free = foreground.file_system(path), shutil.disk_usage(path).free
        where = f"{shown(path)} is on {kind or 'a disk'} with {size(free)} free"
        if kind in foreground.IN_MEMORY:
            yield Finding(
                "disk", "warning", f"{where}; that is memory, and will not outlast a reboot", elsewhere
            )
        elif not _has_direct_io(scratch):
            yield Finding("disk", "warning", f"{where}; it refuses O_DIRECT, so saves are slower", elsewhere)
        else:
            yield Finding("disk", "ok", where)
        yield from _cycle(Directory(os.path.join(scratch, b"store")), job_size)
    finally:
        shutil.rmtree(scratch)


def _has_direct_io(folder: bytes) -> bool:
    try:
        os.close(os.open(os.path.join(folder, b"probe"), os.O_CREAT | os.O_WRONLY | os.O_DIRECT, 0o600))
    except OSError as error:
        return error.errno != errno.EINVAL
    return True


def _cycle(directory: Directory, job_size: int) -> Iterator[Finding]:
    popen: dict[str, object] = {
        "cwd": "/",
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    popen["env"] = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    argv = [sys.executable, "-I", "-S", "-c", _PROGRAM, str(job_size // _MEBIBYTE)]
    check = "save"
    try:
        with ExitStack() as scope:
            run = background.run(directory, argv, {"drain": False}, "refuse", popen)
            before = _sum_of_memory(run, scope)
            with client.Connection.to(directory) as connection:
                saved = connection.ask(triggers.PERSIST)
            if run.wait(_PATIENCE) != PERSISTED:
                raise WppError("the job did not end as persisted")
            yield Finding(
                check, "ok", _speed(saved["stored_bytes"], saved["seconds"]) + ", with nothing written ahead"
            )
            check = "restore"
            run = background.restore(directory, None, {}, None, popen)
            if _sum_of_memory(run, scope) != before or not run.restored:
                raise WppError("the job came back with other memory than it had")
            yield Finding(check, "ok", _speed(run.restored.stored_bytes, run.restored.seconds))
    except (WppError, OSError) as error:
        detail = str(error).replace("\n", " ") if isinstance(error, WppError) else explain(error)
        yield Finding(
            check, "failure", detail, "mend what is named here or above; if nothing is, please report it"
        )


def _sum_of_memory(run: background.Run, scope: ExitStack) -> bytes:
    """On leaving the scope, the job ends."""
    assert run.stdin and run.stdout
    scope.callback(run.wait, _PATIENCE)
    scope.enter_context(run.stdout)
    scope.enter_context(run.stdin)
    os.write(run.stdin.fileno(), b"\n")
    if not (line := run.stdout.readline()):
        raise WppError("the test job ended before its time")
    return line


def _speed(count: int, seconds: float) -> str:
    return f"{size(count)} in {duration(seconds)} ({size(count / seconds)}/s)"
