"""The terminal that wpp-run or wpp-restore was started on: its modes and its foreground process group."""

from __future__ import annotations

import os
import signal
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec

from wpp_user.linux import tty
from wpp_user.state.context import Job, Restoring, Saving
from wpp_user.state.descriptors.owners import inner_group, outer_group

# Undoes what a full-screen program may have asked for: a scrolling region, the alternate screen, colours,
# a hidden cursor, mouse and focus reports, bracketed paste, and the application keys.
_RESET = b"\x1b7\x1b[r\x1b8\x1b[?1049l\x1b[m\x1b[?25h\x1b[?1000;1002;1003;1004;1006;2004;1l\x1b>\r\n"


class TerminalState(msgspec.Struct, omit_defaults=True):
    foreground: int = 0  # A process group, as the job sees it.
    modes: tty.Modes | None = None  # If the job had changed them.


class Terminal:
    """A part of the Job, to be made before the job starts. A terminal may be hung up at any time."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._fd = job.streams.terminal()
        self._original: tty.Modes | None = None
        self._jobs_group = 0
        # What a restore could not apply yet, for want of a terminal or of its foreground.
        self._waiting: TerminalState | None = None
        self._waiting_group = 0
        self.take()

    def _foreground(self) -> int:
        assert self._fd is not None
        try:
            return os.tcgetpgrp(self._fd)
        except OSError:
            # It is not the controlling terminal, so nobody takes turns on it.
            return os.getpgrp()

    def capture(self, saving: Saving) -> TerminalState | None:
        if self._fd is None or self._waiting:
            return self._waiting
        foreground = self._foreground()
        group = inner_group(saving, foreground)
        with suppress(OSError):
            # In the background, the modes are somebody else's.
            if group is not None:
                self._jobs_group, modes = foreground, tty.modes(self._fd)
                return TerminalState(group, None if modes == self._original else modes)
        return None

    def restore(self, restoring: Restoring, state: TerminalState) -> None:
        self._waiting, self._waiting_group = state, outer_group(restoring, state.foreground) or os.getpgrp()
        restoring.on_failure.callback(self.give_back)
        restoring.last_steps.append(self.take)

    def take(self) -> None:
        """Sets the terminal up for the job, if this process is in the foreground. Call it after SIGCONT."""
        if self._fd is None or self._foreground() != os.getpgrp():
            return
        with suppress(OSError):
            self._original = self._original or tty.modes(self._fd)
            state, self._waiting = self._waiting, None
            if state:
                self._apply(self._fd, state)

    def _apply(self, fd: int, state: TerminalState) -> None:
        assert self._original
        if state.modes:
            # Speed and parity belong to the line.
            line = {
                name: getattr(self._original, name) for name in ("control", "input_speed", "output_speed")
            }
            tty.set_modes(fd, state.modes._replace(**line))
        if self._waiting_group != os.getpgrp():
            self._jobs_group = self._waiting_group
            os.tcsetpgrp(fd, self._waiting_group)
        os.killpg(self._waiting_group, signal.SIGWINCH)

    def give_back(self, *, tidy: bool = True) -> None:
        """Takes the foreground back from a job that is over, and tidies up after one that was cut short."""
        if tidy:
            self._job.streams.reset_blocking()
        if self._fd is None or not self._original:
            return
        with suppress(OSError), _from_the_background():
            foreground = self._foreground()
            if foreground != os.getpgrp():
                if foreground != self._jobs_group and _has_members(foreground):
                    return
                os.tcsetpgrp(self._fd, os.getpgrp())
            if not tidy:
                return
            left = tty.modes(self._fd)
            tty.set_modes(self._fd, self._original)
            if (
                self._original.local & ~left.local & termios.ICANON
                and os.environ.get("TERM", "dumb") != "dumb"
            ):
                os.write(self._fd, _RESET)


def _has_members(group: int) -> bool:
    with suppress(ProcessLookupError):
        os.killpg(group, 0)
        return True
    return False


@contextmanager
def _from_the_background() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTOU])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
