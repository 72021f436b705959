"""Stands in for the job towards the shell: passes signals on, stops when it stops, and ends as it ended."""

from __future__ import annotations

import os
import resource
import signal
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from wpp_user.linux import procfs, syscalls, tracer
from wpp_user.linux.namespaces import Init
from wpp_user.state.origin import Origin

_TERMINAL_STOPS = (signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)
_OWN = {"KILL", "STOP", "CHLD", "SEGV", "BUS", "FPE", "ILL", "TRAP", "SYS", "PIPE", "XFSZ"}
RELAYED = {int(number) for number in signal.valid_signals()} - {signal.Signals[f"SIG{name}"] for name in _OWN}
_INFO = struct.Struct("I4xii112x")
_SI_QUEUE, _SI_KERNEL = -1, 0x80
# A signal to all processes reaches the program and the supervisor in either order, within this time.
_SPREAD = 0.1
# How long the supervisor's SIGTERM may take once there are signs of a shutdown.
_SHUTDOWN_SPREAD = 1.0
_NEVER = float("inf")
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


def _is_traced(pid: int) -> bool:
    return bool(procfs.status(pid).number("TracerPid"))


def end_as(code: int) -> int:
    """A negative code is a signal to die of. PID 1 cannot, and gets a shell's status for it."""
    if code < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(OSError, ValueError):
            _raise(-code)
    return 128 - code if code < 0 else code


class Relay:
    def __init__(
        self,
        fd: int,
        init: Init,
        origin: Origin,
        triggers: tuple[int, ...],
        *,
        foreground: bool,
        warn: Callable[[str], None],
    ) -> None:
        self.fd, self._warn = fd, warn
        self._init, self._origin, self._triggers, self._foreground = init, origin, triggers, foreground
        self.suspended = 0  # The signal with which the terminal has stopped the job.
        self._must_stop = False
        self._last_terminal_stop = -_TIME_TO_TIDY
        self._received: set[int] = set()
        self._save_failed = False
        # At a shutdown SIGHUP goes with SIGTERM, from systemd, the shell and the terminal, in any order.
        self._watched = {*triggers, *([signal.SIGHUP] if signal.SIGTERM in triggers else [])}
        self._owes_hangup = self._terminal_hung_up = False
        self._kept_since = self._deliver_at = _NEVER
        tracer.watch_signals(self._watched, visible_init=0 if init.isolated else init.pid)

    @property
    def received(self) -> set[int]:
        """The signals that a save must leave out, if a trigger has come and is not yet dealt with."""
        for number in signal.sigpending().intersection(self._triggers) - self._received:
            info = signal.sigtimedwait({number}, 0)
            if info and not self._is_the_jobs_own(number, info.si_pid):
                os.kill(os.getpid(), number)  # For `read` to find.
                self._receive(number)
        if not signal.sigpending().isdisjoint(self._received):
            self._save_failed = False
        return self._watched if self._received else set()

    def _is_the_jobs_own(self, number: int, sender: int) -> bool:
        """A script that ends its helpers with `kill 0` does not ask for a save."""
        with suppress(*procfs.GONE):
            return self._went_to_all(number) and self._init.was_signalled_by_job(number, sender)
        return False

    def _receive(self, number: int) -> None:
        """The job's own copies now stay kept back, unless the save fails."""
        self._save_failed = False
        if number in self._received:
            return
        self._received.add(number)
        if self._went_to_all(number) and not self._traces_job():
            self._warn(
                f"signal {number} has also reached the program, which may end before it is saved; "
                "only --track intercept can keep it away"
            )

    def _traces_job(self) -> bool:
        with suppress(*procfs.GONE):
            return all(map(_is_traced, procfs.children(self._init.pid, self._init.pid)))
        return True

    def _went_to_all(self, number: int) -> bool:
        """Init blocks every signal, so its copy is still there."""
        with suppress(*procfs.GONE):
            return bool(procfs.status(self._init.pid).number("ShdPnd", 16) >> number - 1 & 1)
        return False

    def read(self) -> set[int]:
        """Returns what has arrived, and passes on all but the triggers."""
        arrived = set()
        with suppress(BlockingIOError):
            for number, code, sender in _INFO.iter_unpack(os.read(self.fd, 64 * _INFO.size)):
                if number in self._triggers and self._is_the_jobs_own(number, sender):
                    continue
                arrived.add(number)
                if number in self._triggers:
                    self._receive(number)
                elif number in self._watched:
                    self._owes_hangup = True
                    self._terminal_hung_up |= code == _SI_KERNEL
                    self._keep_back()
                elif number == signal.SIGCONT and code == _SI_QUEUE:
                    self._must_stop = bool(self.suspended)
                else:
                    if number in _TERMINAL_STOPS:
                        self._last_terminal_stop = time.monotonic()
                    elif number == signal.SIGCONT:
                        self.suspended, self._must_stop = 0, False
                    self.pass_on(number)
        return arrived

    def _children(self) -> dict[int, int]:
        """The outer PID of each of init's children, by its inner one."""
        found = {}
        with suppress(*procfs.GONE):
            for pid in procfs.children(self._init.pid, self._init.pid):
                with suppress(*procfs.GONE):
                    found[procfs.status(pid).numbers("NStgid")[-1]] = pid
        return found

    def _heads(self) -> list[int]:
        """The inner PID of the first process; once that has ended, those of the daemons that it left."""
        return [self._origin.first_pid] if self._origin.first_status is None else list(self._children())

    def pass_on(self, number: int) -> None:
        for pid in self._heads():
            self._init.pass_on(pid, number)

    def _pass_on_late(self, number: int) -> None:
        """For a signal of which the program may have a copy, kept back or not."""
        to_all, children = self._went_to_all(number), self._children()
        # This only uses up init's copy, which would hide the next such signal.
        if to_all:
            self._init.pass_on(1 if self._init.isolated else self._init.pid, number)
        for inner in children.keys() & self._heads():
            with suppress(*procfs.GONE):
                pid = children[inner]
                # Of a process that is not traced, nothing tells whether it was sent SIGTERM too.
                unknown = number == signal.SIGTERM and not _is_traced(pid)
                has_copy = to_all and (unknown or os.getpgid(pid) == os.getpgrp())
                if not has_copy and not tracer.keeps_signal(pid, number):
                    self._init.pass_on(inner, number)

    def give_up_triggers(self) -> None:
        """After a failed save SIGTERM goes where it would have, so that the job can end in its own way."""
        if self._received:
            # Copies that are still on their way are waited for, or the program would get two.
            self._save_failed, self._kept_since = True, _NEVER
            self._keep_back()

    def on_parked(self, _: int) -> None:
        self._keep_back()

    def _keep_back(self) -> None:
        now = time.monotonic()
        self._kept_since = min(self._kept_since, now)
        self._deliver_at = min(now + _SPREAD, self._kept_since + _SHUTDOWN_SPREAD)

    def _decide(self) -> None:
        """Delivers what has been kept back, unless a save is coming or may still be asked for."""
        self._deliver_at = _NEVER
        if self.received and not self._save_failed:
            return
        shutting_down = self._terminal_hung_up or any(map(self._went_to_all, self._watched))
        if shutting_down and not self._received and time.monotonic() < self._kept_since + _SHUTDOWN_SPREAD:
            self._keep_back()
            return
        if signal.SIGTERM in self._received:
            self._pass_on_late(signal.SIGTERM)
        if self._owes_hangup:
            self._pass_on_late(signal.SIGHUP)
        tracer.deliver_signals(self._watched - (self._received - {signal.SIGTERM}))
        self._received.clear()
        self._save_failed = self._owes_hangup = self._terminal_hung_up = False
        self._kept_since = _NEVER

    def on_first_process(self, status: int) -> None:
        """It has stopped, been continued or ended."""
        number = os.WSTOPSIG(status) if os.WIFSTOPPED(status) else 0
        if number == signal.SIGSTOP and time.monotonic() < self._last_terminal_stop + _TIME_TO_TIDY:
            number = signal.SIGTSTP
        self.suspended = number if self._foreground and number in _TERMINAL_STOPS else 0
        self._must_stop = bool(self.suspended)

    def deadline(self) -> float:
        return self._deliver_at

    def advance(self, *, idle: bool) -> None:
        if self._deliver_at <= time.monotonic():
            self._decide()
        if self._must_stop and idle:
            self._must_stop = False
            _raise(self.suspended)
