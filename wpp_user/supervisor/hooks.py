"""Runs the user's commands before a persist and after a restore."""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress

from wpp_user.directory import Directory
from wpp_user.linux import tracer
from wpp_user.text import duration, explain


class Hooks:
    """The tracer collects every child of this process, so their ends come as its events."""

    def __init__(self, directory: Directory, warn: Callable[[str], None]) -> None:
        self._directory, self._warn = directory, warn
        self._running: dict[int, str] = {}

    def start(self, option: str, command: bytes, generation: int, away: float) -> int:
        environment = os.environb | {
            b"WPP_NAME": self._directory.name,
            b"WPP_STORE": self._directory.path,
            b"WPP_GENERATION": b"%d" % generation,
            b"WPP_AWAY": b"%.3f" % away,
        }
        try:
            pid = os.posix_spawn(
                b"/bin/sh",
                [b"sh", b"-c", command],
                environment,
                # The standard input and output are the job's.
                file_actions=[
                    (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                    (os.POSIX_SPAWN_DUP2, 2, 1),
                ],
                setsid=True,
                setsigmask=(),
                setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),
            )
        except OSError as error:
            self._warn(f"cannot run the command of {option}: {explain(error)}")
            return 0
        self._running[pid] = option
        return pid

    def wait(self, pid: int, seconds: float, catch_up: Callable[[], None]) -> None:
        """The job runs meanwhile, as the command may want to talk to it."""
        deadline = time.monotonic() + seconds
        with tracer.keep_running():
            while pid in self._running and time.monotonic() < deadline:
                tracer.serve([], deadline - time.monotonic())
                catch_up()
        if option := self._running.pop(pid, None):
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
            self._warn(
                f"the command of {option} took over {duration(seconds)} and was ended; see --hook-timeout"
            )

    def on_end(self, pid: int, status: int) -> None:
        if (option := self._running.pop(pid, None)) and status:
            code = os.waitstatus_to_exitcode(status)
            self._warn(
                f"the command of {option} " + (f"ended with {code}" if code > 0 else f"got signal {-code}")
            )
