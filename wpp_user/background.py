"""Runs a supervisor in a process of its own, for callers that need theirs."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn, TypeVar

from wpp_user import foreground
from wpp_user.directory import Directory
from wpp_user.errors import UsageError, WppError
from wpp_user.foreground import Path
from wpp_user.results import Listener, Restored
from wpp_user.supervisor.main import Existing
from wpp_user.text import explain

T = TypeVar("T")

# The child's environment is the job's, so the way to wpp goes in its arguments.
_BOOT = (
    "import sys; sys.path[:] = sys.argv[2:]; from wpp_user.background import serve; serve(int(sys.argv[1]))"
)
_POPEN = {"cwd", "env", "stdin", "stdout", "stderr"}


class Run:
    """A job from its start or restore to its end or persist. The job goes on if this is dropped."""

    def __init__(self, child: subprocess.Popen[bytes], channel: Connection[Any, Any]) -> None:
        self.stdin, self.stdout, self.stderr = child.stdin, child.stdout, child.stderr
        self.restored: Restored | None = None  # None if the job was started anew.
        self._channel = channel
        self._end: int | WppError = WppError("the job's supervisor was killed, and the job with it")
        self._receive(0)

    def _receive(self, timeout: float | None) -> None:
        while not self._channel.closed and self._channel.poll(timeout):
            try:
                message = self._channel.recv()
            except (EOFError, ConnectionError):
                self._channel.close()
            else:
                if isinstance(message, Restored):
                    self.restored = message
                else:
                    self._end = message

    def wait(self, timeout: float | None = None) -> int:
        """Returns the first process's exit status (negative for a signal), or PERSISTED."""
        self._receive(timeout)
        if not self._channel.closed:
            raise TimeoutError("the job is still running")
        if isinstance(self._end, WppError):
            raise self._end
        return self._end


class _Reporter(Listener):
    channel: Connection[Any, Any]

    def warn(self, message: str) -> None:
        with suppress(OSError):
            os.write(2, f"wpp: {message}\n".encode(errors="backslashreplace"))

    def restored(self, restored: Restored) -> None:
        with suppress(OSError):
            self.channel.send(restored)


def serve(fd: int) -> NoReturn:
    """The child. If the work detaches, the result is that of the forked supervisor."""
    os.set_inheritable(fd, False)
    _Reporter.channel = channel = Connection(fd)
    first, (work, detaches) = os.getpid(), channel.recv()
    try:
        result = work()
    except KeyboardInterrupt:
        result = WppError("interrupted")
    except Exception as error:
        result = error if isinstance(error, WppError) else WppError(explain(error))
    if detaches and os.getpid() == first and isinstance(result, int):
        os._exit(result)
    with suppress(OSError):
        channel.send(result)
    os._exit(result.status if isinstance(result, WppError) else 0)


def _spawn(
    work: Callable[[], object], popen: Mapping[str, Any], *, detaches: bool
) -> tuple[subprocess.Popen[bytes], Connection[Any, Any]]:
    if unknown := popen.keys() - _POPEN:
        raise UsageError(f"popen cannot hold '{min(unknown)}', only {', '.join(sorted(_POPEN))}")
    ours, theirs = Pipe()
    with theirs:
        argv = [sys.executable, "-I", "-c", _BOOT, str(theirs.fileno()), *map(os.path.abspath, sys.path)]
        child = subprocess.Popen(argv, pass_fds=[theirs.fileno()], **popen)
    with suppress(ConnectionError):
        ours.send((work, detaches))
    return child, ours


def call(work: Callable[[], T]) -> T:
    """For work that, like a supervisor's, takes over signals or children. Its result is pickled."""
    child, channel = _spawn(work, {}, detaches=False)
    with child, channel:
        try:
            result: T | WppError = channel.recv()
        except (EOFError, ConnectionError):
            result = WppError("a child process of wpp's was killed")
    if isinstance(result, WppError):
        raise result
    return result


def _supervise(work: Callable[[], int], popen: Mapping[str, Any] | None) -> Run:
    child, channel = _spawn(work, popen or {}, detaches=True)
    if not child.wait():
        return Run(child, channel)
    with child:
        failed = Run(child, channel)
        raise WppError(f"the job's supervisor ended with {failed.wait()} before the job ran")


def _for_child(settings: Mapping[str, Any]) -> dict[str, Any]:
    """It may have another working directory."""
    device = settings.get("device")
    return {**settings, "device": device and os.path.abspath(device)}


def run(
    directory: Directory,
    argv: Sequence[Path],
    settings: Mapping[str, Any],
    existing: Existing,
    popen: Mapping[str, Any] | None,
) -> Run:
    work = partial(foreground.run, directory, argv, _for_child(settings), _Reporter(), existing, detach=True)
    return _supervise(work, popen)


def restore(
    directory: Directory,
    program: Path | None,
    settings: Mapping[str, Any],
    generation: int | None,
    popen: Mapping[str, Any] | None,
) -> Run:
    arguments = directory, program, _for_child(settings), _Reporter(), generation
    return _supervise(partial(foreground.restore, *arguments, detach=True), popen)
