"""Stands in for the job towards the shell: passes signals on, stops when it stops, and ends as it ended."""

from __future__ import annotations

import os
import resource
import signal
import struct
import time
from contextlib import suppress
from typing import NamedTuple

from wpp_user.linux import procfs, syscalls, tracer
from wpp_user.linux.namespaces import Init
from wpp_user.state.origin import Origin

_TERMINAL_STOPS = (signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)
_OWN = {"KILL", "STOP", "CHLD", "SEGV", "BUS", "FPE", "ILL", "TRAP", "SYS", "PIPE", "XFSZ"}
RELAYED = {int(number) for number in signal.valid_signals()} - {signal.Signals[f"SIG{name}"] for name in _OWN}
_INFO = struct.Struct("I4xi116x")
_SI_QUEUE = -1
# A signal to all of the job's processes may reach the program a moment before it reaches the supervisor.
_WAIT_FOR_OWN_COPY = 0.1
# A program that catches Ctrl-Z tidies up and then stops itself, often with SIGSTOP.
_TIME_TO_TIDY = 2.0


class Inherited(NamedTuple):
    """The signal state that the program would have had without wpp."""

    mask: int
    ignored: int


def take_over() -> tuple[int, Inherited]:
    """Must come before any thread is started. Signals then arrive through the returned descriptor."""
    status = procfs.status("self")
    # Python ignores these two by itself.
    ignored = status.number("SigIgn", 16) & ~syscalls.signal_mask((signal.SIGPIPE, signal.SIGXFSZ))
    signal.pthread_sigmask(signal.SIG_BLOCK, {*RELAYED, signal.SIGCHLD})
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    return syscalls.signalfd(RELAYED), Inherited(status.number("SigBlk", 16), ignored)


def _raise(number: int) -> None:
    """Lets a signal do to this process what it does by default."""
    if number not in (signal.SIGKILL, signal.SIGSTOP):
        signal.signal(number, signal.SIG_DFL)
    blocked = signal.pthread_sigmask(signal.SIG_UNBLOCK, {number})
    signal.raise_signal(number)
    signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


def end_as(code: int) -> int:
    """A negative code is a signal to die of. PID 1 cannot, and gets a shell's status for it."""
    if code < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(OSError, ValueError):
            _raise(-code)
    return 128 - code if code < 0 else code


class Relay:
    def __init__(
        self, fd: int, init: Init, origin: Origin, triggers: tuple[int, ...], *, foreground: bool
    ) -> None:
        self.fd = fd
        self._init, self._origin, self._triggers, self._foreground = init, origin, triggers, foreground
        self.suspended = 0  # The signal with which the terminal has stopped the job.
        self._must_stop = False
        self._last_terminal_stop = -_TIME_TO_TIDY
        self._parked: dict[int, float] = {}
        self.received: set[int] = set()  # The triggers that have come and are not yet dealt with.
        self._watch()

    def _watch(self) -> None:
        visible_init = 0 if self._init.isolated else self._init.pid
        tracer.watch_signals(parked=self._triggers, dropped=self.received, visible_init=visible_init)

    def read(self) -> set[int]:
        """Returns what has arrived, and passes on all but the triggers."""
        arrived = set()
        with suppress(BlockingIOError):
            for number, code in _INFO.iter_unpack(os.read(self.fd, 64 * _INFO.size)):
                arrived.add(number)
                if number in self._triggers:
                    self.received.add(number)
                    self._watch()
                elif number == signal.SIGCONT and code == _SI_QUEUE:
                    self._must_stop = bool(self.suspended)
                else:
                    if number in _TERMINAL_STOPS:
                        self._last_terminal_stop = time.monotonic()
                    elif number == signal.SIGCONT:
                        self.suspended, self._must_stop = 0, False
                    self.pass_on(number)
        return arrived

    def _heads(self) -> list[int]:
        """The inner PID of the first process; once that has ended, those of the daemons that it left."""
        if self._origin.first_status is None:
            return [self._origin.first_pid]
        found = []
        with suppress(*procfs.GONE):
            for pid in procfs.children(self._init.pid, self._init.pid):
                with suppress(*procfs.GONE):
                    found.append(procfs.status(pid).numbers("NStgid")[-1])
        return found

    def pass_on(self, number: int) -> None:
        for pid in self._heads():
            self._init.pass_on(pid, number)

    def give_up_triggers(self) -> None:
        """After a failed save SIGTERM goes where it would have, so that the job can end in its own way."""
        terminate = signal.SIGTERM in self.received
        self.received.clear()
        self._watch()
        if not terminate:
            return
        with suppress(*procfs.GONE):
            went_to_all = procfs.status(self._init.pid).number("ShdPnd", 16) >> signal.SIGTERM - 1 & 1
            for pid in procfs.descendants(self._init.pid) if went_to_all else ():
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGTERM)
            self.pass_on(signal.SIGTERM)

    def on_parked(self, tid: int) -> None:
        self._parked[tid] = time.monotonic() + _WAIT_FOR_OWN_COPY

    def on_first_process(self, status: int) -> None:
        """It has stopped, been continued or ended."""
        number = os.WSTOPSIG(status) if os.WIFSTOPPED(status) else 0
        if number == signal.SIGSTOP and time.monotonic() < self._last_terminal_stop + _TIME_TO_TIDY:
            number = signal.SIGTSTP
        self.suspended = number if self._foreground and number in _TERMINAL_STOPS else 0
        self._must_stop = bool(self.suspended)

    def deadline(self) -> float:
        return min(self._parked.values(), default=float("inf"))

    def advance(self, *, idle: bool) -> None:
        for tid in [tid for tid, until in self._parked.items() if until <= time.monotonic()]:
            del self._parked[tid]
            tracer.unpark(tid)
        if self._must_stop and idle:
            self._must_stop = False
            _raise(self.suspended)
