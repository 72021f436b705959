"""Starts a job's init in namespaces of its own, and talks to it. The other end is native/init."""

from __future__ import annotations

import os
import signal
import socket
import struct
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import wpp_native
from wpp_native.process import ffi, lib
from wpp_user.linux import procfs
from wpp_user.linux.syscalls import checked

_NEW_TIME, _NEW_MOUNTS, _NEW_USER, _NEW_PIDS = 0x80, 0x20000, 0x10000000, 0x20000000
_MESSAGE = struct.Struct("ii")
_NANOSECONDS = 10**9
# Without a PID namespace, the IDs below this are left to wpp-restore and whatever starts it.
_ROOM_FOR_WPP = 300

_SETTINGS = (
    ("kernel.apparmor_restrict_unprivileged_userns", b"1", 0),
    ("kernel.unprivileged_userns_clone", b"0", 1),
    *((f"user.max_{kind}_namespaces", b"0", 10000) for kind in ("user", "pid", "mnt", "time")),
)

_DOCKER = "with Docker, add --cap-add SYS_ADMIN --cap-add SYS_TIME --security-opt apparmor=unconfined"

CLOCKS = {"monotonic": time.CLOCK_MONOTONIC, "boottime": time.CLOCK_BOOTTIME}


class Program(NamedTuple):
    path: bytes
    argv: Sequence[bytes]
    environment: Sequence[bytes]
    signal_mask: int
    ignored_signals: int
    seccomp_filter: bytes


class Denied(OSError):
    """The kernel would not make or set up the namespaces."""


class ExecFailed(OSError):
    """The program could not be executed."""


_STEPS = {
    lib.SPAWN_IDS: (Denied, "map the user's IDs"),
    lib.SPAWN_MOUNTS: (Denied, "mount /proc"),
    lib.SPAWN_CLOCKS: (Denied, "make a time namespace"),
    lib.SPAWN_INIT: (OSError, "start wpp-init"),
    lib.SPAWN_FILTER: (OSError, "install the seccomp filter"),
}


def _offsets_file(shifts: dict[str, int]) -> bytes:
    """The kernel counts a namespace's offsets from the host's clocks, and this process may have some too."""
    lines = []
    for line in procfs.read("self", "timens_offsets").decode().splitlines() if shifts else []:
        name, seconds, nanoseconds = line.split()
        whole, rest = divmod(int(seconds) * _NANOSECONDS + int(nanoseconds) + shifts[name], _NANOSECONDS)
        lines.append(f"{CLOCKS[name]} {whole} {rest}\n")
    return "".join(lines).encode()


def use_up_ids_below(id: int) -> None:
    """Without a PID namespace, an ID can only be reached by making processes until it is the next."""
    lib.use_up_pids(id - 1)


class Init:
    """The parent of the job's processes. Closing it ends the job."""

    def __init__(
        self,
        lock: int,
        *,
        isolated: bool,
        program: Program | None = None,
        shifts: dict[str, int] | None = None,
    ) -> None:
        """`shifts` puts the job's clocks so many nanoseconds ahead of this process's."""
        self.isolated = isolated
        self.own_users = isolated and os.geteuid() != 0
        self.shifts = shifts or {}
        self.reports: list[tuple[int, int]] = []  # Inner PIDs and wait statuses, for the caller to take.
        self.channel, their_channel = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._report, their_report = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self.pid = 0
        try:
            with their_channel, their_report:
                self.pid = self._spawn(their_channel.fileno(), lock, their_report.fileno(), program)
            if not self.channel.recv(_MESSAGE.size):
                self._raise_failure()
                raise ChildProcessError("wpp-init ended at once")
        except BaseException:
            self.close()
            raise

    def _spawn(self, channel: int, lock: int, report: int, program: Program | None) -> int:
        alive: list[Any] = []

        def keep(ctype: str, value: object) -> Any:
            alive.append(ffi.new(ctype, value))
            return alive[-1]

        def strings(values: Sequence[bytes]) -> Any:
            return keep("char *[]", [*(keep("char[]", value) for value in values), ffi.NULL])

        request = ffi.new("struct spawn_request *")
        request.namespaces = (
            _NEW_PIDS | _NEW_MOUNTS | _NEW_TIME
        ) * self.isolated | _NEW_USER * self.own_users
        request.uid_map = keep("char[]", b"%d %d 1" % (os.geteuid(), os.geteuid()))
        request.gid_map = keep("char[]", b"%d %d 1" % (os.getegid(), os.getegid()))
        request.clock_offsets = keep("char[]", _offsets_file(self.shifts))
        request.init_path = keep("char[]", os.fsencode(os.path.dirname(wpp_native.__file__) + "/wpp-init"))
        request.channel_fd, request.lock_fd, request.report_fd = channel, lock, report
        request.callers_fds = self.channel.fileno(), self._report.fileno()
        if program:
            request.path = keep("char[]", program.path)
            request.argv, request.envp = strings(program.argv), strings(program.environment)
            request.signal_mask, request.ignored_signals = program.signal_mask, program.ignored_signals
            request.filter = keep("char[]", program.seccomp_filter)
            request.filter_size = len(program.seccomp_filter)
            request.lowest_pid = 0 if self.isolated else os.getpid() + _ROOM_FOR_WPP
        try:
            return checked(lib.spawn_init(request))
        except OSError as error:
            kind = Denied if self.isolated else OSError
            raise kind(error.errno, f"cannot make namespaces: {error.strerror}") from None

    def _raise_failure(self) -> None:
        if report := self._report.recv(_MESSAGE.size):
            step, number = _MESSAGE.unpack(report)
            if step == lib.SPAWN_EXEC:
                raise ExecFailed(number, os.strerror(number))
            kind, what = _STEPS[step]
            raise kind(number, f"cannot {what}: {os.strerror(number)}")

    def start_program(self, await_readable: Callable[[int], None]) -> None:
        """Lets the waiting first process execute the program."""
        self._report.send(b".")
        await_readable(self._report.fileno())
        self._raise_failure()

    def begin(self) -> None:
        """From now on init reaps, and ends once it has no child left."""
        self._report.close()
        self.pass_on(0, 0)

    def pass_on(self, inner_pid: int, number: int) -> None:
        """Sends a signal, unless the process got it with the rest of the supervisor's group."""
        with suppress(ConnectionError):
            self.channel.send(_MESSAGE.pack(inner_pid, number))

    def receive(self, *, wait: bool = False) -> int:
        """Adds what init sent to `reports`. With `wait`, up to its reply, whose value is returned."""
        with suppress(BlockingIOError, ConnectionError):
            while message := self.channel.recv(_MESSAGE.size, 0 if wait else socket.MSG_DONTWAIT):
                pid, value = _MESSAGE.unpack(message)
                if not pid:
                    return int(value)
                self.reports.append((pid, value))
        return 0

    def last_id(self) -> int:
        """The last ID given out in the job. Afterwards `reports` has every child that init has reaped."""
        self.pass_on(0, 0)
        return self.receive(wait=True)

    def was_signalled_by_job(self, number: int, sender: int) -> bool:
        """Whether a signal to the supervisor came from inside, and so to its whole group, as with `kill 0`.

        `sender` is from the siginfo. For a process inside, that is its inner ID, and init's says the same.
        """
        if not (sender > 1 if self.isolated else sender in procfs.descendants(self.pid)):
            return False
        self.pass_on(-sender, number)
        return bool(self.receive(wait=True))

    def clocks(self) -> dict[str, int]:
        """What the job's clocks show, in nanoseconds."""
        return {
            name: time.clock_gettime_ns(clock) + self.shifts.get(name, 0) for name, clock in CLOCKS.items()
        }

    def close(self) -> None:
        """Ends the job and waits until nothing of it is left."""
        self.channel.close()
        self._report.close()
        with suppress(ChildProcessError, *procfs.GONE):
            if self.pid:
                for pid in [*procfs.descendants(self.pid), self.pid]:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
        while self.pid:
            # A traced process cannot end, nor its namespace, until the tracer has seen it.
            lib.tracer_serve([], 0, 1000)
            try:
                os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            except ChildProcessError:
                self.pid = 0


def _setting(name: str) -> bytes | None:
    with suppress(OSError):
        return procfs.read("sys", name.replace(".", "/")).strip()
    return None


def how_to_allow() -> str:
    """The setting that most likely stands in the way of namespaces."""
    if procfs.status("self").number("Seccomp"):
        return f"a seccomp filter denies them; {_DOCKER}"
    for name, denying, allowing in _SETTINGS:
        if _setting(name) == denying:
            return f"as root, run sysctl {name}={allowing}"
    if not os.geteuid():
        return f"root lacks CAP_SYS_ADMIN here; {_DOCKER}"
    return "a security module or a partly hidden /proc denies them; run as root, or outside the sandbox"
