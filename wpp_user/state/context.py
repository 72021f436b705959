"""What the modules of state are given to work with, at a save and at a restore."""

from __future__ import annotations

import os
import socket
import struct
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from wpp_user.firmware import Firmware
from wpp_user.linux import arch, procfs
from wpp_user.state.streams import Streams
from wpp_user.text import shown

if TYPE_CHECKING:  # It loads python-ptrace, which the start of a job need not wait for.
    from wpp_user.linux.remote import Remote

T = TypeVar("T")

# The most that one message may carry.
MOST_PASSED_FDS = 253
_MSG_CMSG_CLOEXEC = 0x40000000


@dataclass(eq=False)
class Process:
    """A live process of the job."""

    pid: int  # As the supervisor sees it.
    inner: int  # As the job sees it.
    name: bytes
    tids: list[int]  # Its live threads, as the supervisor sees them.

    @property
    def task(self) -> int:
        """The ID to use under /proc and with kcmp: the main thread may have exited."""
        return self.tids[0]

    def __str__(self) -> str:
        return f"{shown(self.name)} (PID {self.inner})"


@dataclass(eq=False)
class HeldThread:
    """A thread as it was when it was held."""

    tid: int
    status: procfs.Fields
    registers: arch.Registers
    mask: int
    rseq: tuple[int, int, int]
    slept: float


@dataclass(eq=False)
class Frozen(Process):
    """A process being saved. Its threads are held, and `remote` has the restorer mapped."""

    remote: Remote
    status: procfs.Fields
    stat: procfs.Stat
    maps: list[procfs.Mapping]
    threads: list[HeldThread]
    made_dumpable: bool = False  # For the time of the save.
    locks_future: bool = False  # Known here only if that kept the restorer out.


@dataclass(eq=False)
class Blank(Process):
    """A process being restored. It holds every capability of the job's namespace until the last step."""

    remote: Remote
    sender: socket.socket  # The supervisor's end of the socket that carries descriptors.
    receiver: int = 0  # The number of the other end in the process.

    def lend(self, fds: Sequence[int]) -> list[int]:
        """Gives it copies of these descriptors, at its lowest free numbers. Runs what was queued."""
        numbers: list[int] = []
        for start in range(0, len(fds), MOST_PASSED_FDS):
            some = fds[start : start + MOST_PASSED_FDS]
            socket.send_fds(self.sender, [b"."], some)
            control = self.remote.buffer(socket.CMSG_SPACE(4 * len(some)))
            iovec = self.remote.buffer(struct.pack("QQ", self.remote.buffer(1).address, 1))
            header = struct.pack("7Q", 0, 0, iovec.address, 1, control.address, control.size, 0)
            self.remote.queue("recvmsg", self.receiver, header, _MSG_CMSG_CLOEXEC | socket.MSG_DONTWAIT)
            self.remote.run()
            length, *received = control.unpack(f"Q8x{len(some)}i")
            if length != socket.CMSG_LEN(4 * len(some)):
                raise OSError(f"{self} cannot hold so many descriptors; raise the hard limit of `ulimit -n`")
            numbers += received
        return numbers


class _Parts:
    """Objects that several modules share, one of each class, made on first use."""

    def __init__(self) -> None:
        self._parts: dict[Any, Any] = {}

    def part(self, make: Callable[[Any], T]) -> T:
        if make not in self._parts:
            self._parts[make] = make(self)
        made: T = self._parts[make]
        return made


class Job(_Parts):
    """What lasts as long as the supervisor does. Its parts may keep what they learn between saves."""

    def __init__(
        self, firmware: Firmware, store: bytes, streams: Streams, warn: Callable[[str], None]
    ) -> None:
        super().__init__()
        self.firmware = firmware
        self.store = store  # The store's directory.
        self.streams = streams
        self.warn = warn  # Tells the user.
        self.init = 0  # The PID of the job's init, once it runs.
        self.isolated = True  # Whether the job has namespaces of its own.
        self.filters = 0  # How many seccomp filters a thread has that installed none itself.
        self.records_undo = False  # Whether every change that it makes to files can be seen, and is to be.
        self.undo_limit: int | None = None
        self._last_space = 0
        self._said: set[str] = set()

    def warn_once(self, message: str, topic: str = "") -> None:
        """Once for each topic, or without one for each message."""
        if (topic or message) not in self._said:
            self._said.add(topic or message)
            self.warn(message)

    def new_space(self) -> int:
        """An unused ID for a table of pages. A save drops each space that it does not list."""
        self._last_space = (self._last_space or max(self.firmware.spaces(), default=0)) + 1
        return self._last_space

    @property
    def proc(self) -> bytes:
        """The path of /proc as the job sees it."""
        return b"/proc/%d/root/proc" % self.init if self.isolated else b"/proc"


class Saving(_Parts):
    """One save."""

    def __init__(
        self, job: Job, processes: list[Frozen], while_frozen: ExitStack, until_commit: ExitStack
    ) -> None:
        super().__init__()
        self.job = job
        self.processes = processes  # Parents first.
        # Undone before the job goes on, also after a failure. A copy of one of the job's descriptors
        # belongs here: while it is open, the job's own close() does not take effect.
        self.while_frozen = while_frozen
        self.until_commit = until_commit
        # Called before the commit record is written: after a snapshot on another thread, beside the job.
        self.flushes: list[Callable[[], None]] = []
        # Called only after a persist has committed, while the job is still frozen.
        self.before_kill: list[Callable[[], None]] = []
        self.spaces: set[int] = set()  # The spaces that this save uses.


@dataclass(frozen=True)
class Policy:
    """What the user chose for a restore."""

    changed_files: str | None = None  # "keep" or "rewind"


class Restoring(_Parts):
    """One restore. During the search for obstacles there are no processes, and nothing may be changed."""

    init: Blank  # The job's init, for what must be done in its namespaces.

    def __init__(self, job: Job, policy: Policy, cleanup: ExitStack, on_failure: ExitStack) -> None:
        super().__init__()
        self.job = job
        self.policy = policy
        self.cleanup = cleanup  # Undone before the job runs, and after a failure.
        self.on_failure = on_failure  # Undone only after a failure.
        self.processes: dict[int, Blank] = {}  # By inner PID; parents first.
        self.outer_ids: dict[int, int] = {}  # For each inner ID of a process, zombie or thread.
        # Called when all else has worked, just before the job runs: changes to the user's files go here.
        self.last_steps: list[Callable[[], None]] = []
        # Paths that the restore will put in order, with all below them. What is there now is no obstacle.
        self.planned: set[bytes] = set()
        self.as_saved: set[bytes] = set()  # Files whose bytes the undo record vouches for.

    def is_planned(self, path: bytes) -> bool:
        while len(path) > 1 and path not in self.planned:
            path = os.path.dirname(path)
        return len(path) > 1

    def closing(self, fd: int) -> int:
        self.cleanup.callback(os.close, fd)
        return fd


@dataclass
class Survey:
    """One look at a running job, from the background thread. Processes and descriptors may vanish."""

    job: Job
    processes: list[Process]
    blockers: list[str] = field(default_factory=list)  # What would make a save fail now.
    # Pages that a save would have to copy from shared memory and deleted files.
    extra_pages: int = 0
