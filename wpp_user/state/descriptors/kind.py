"""What a kind of descriptor consists of: a record, a Saver and a Restorer.

A description is what dup() and fork() share. A kind sees each description once; the table looks after
numbers, sharing, close-on-exec and status flags.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec

from wpp_user.errors import Unsupported
from wpp_user.linux import procfs
from wpp_user.state.context import Blank, Job, Process, Restoring, Saving

# What F_SETFL changes, apart from O_ASYNC.
STATUS_FLAGS = os.O_APPEND | os.O_NONBLOCK | os.O_DIRECT | os.O_NOATIME


class Record(msgspec.Struct, tag_field="kind", omit_defaults=True):
    """The saved state of one description. A subclass names its `tag`, which is part of the store format."""

    def describe(self) -> str:
        """A few words for `wpp inspect`, safe to print."""
        return str(self.__struct_config__.tag)


R = TypeVar("R", bound=Record)


@dataclass(eq=False)
class Found:
    """A description that the job has open."""

    process: Process  # The first that holds it; for one in flight, the one that holds the socket.
    number: int  # Its number there; -1 if it is in flight.
    directory: str  # With `entry`, where /proc shows it.
    entry: int
    borrow: Callable[[], int]
    id: int = 0  # Its ID in the save.
    holders: list[tuple[Process, int]] = field(default_factory=list)  # Every process and number.
    stream: int | None = None  # Which of wpp-run's standard streams it is.

    @property
    def proc_path(self) -> str:
        """Opening this makes a new description of the same file."""
        return f"/proc/{self.directory}/fd/{self.entry}"

    @cached_property
    def link(self) -> bytes:
        return os.readlink(self.proc_path.encode())

    @cached_property
    def stat(self) -> os.stat_result:
        return os.stat(self.proc_path)

    @cached_property
    def info(self) -> procfs.Fields:
        return self.read_info()

    def read_info(self) -> procfs.Fields:
        return procfs.Fields(procfs.read(self.directory, f"fdinfo/{self.entry}"))

    @cached_property
    def flags(self) -> int:
        return self.info.number("flags", 8)

    @property
    def open_flags(self) -> int:
        """Those that only open() can set."""
        return self.flags & ~(STATUS_FLAGS | os.O_ASYNC | os.O_CLOEXEC | os.O_NOFOLLOW)

    @cached_property
    def fd(self) -> int:
        """The same description in this process, until the job goes on. Changes to it reach the job.

        It cannot be had beside the running job, whose close() it would delay.
        """
        return self.borrow()

    def complaint(self, what: str) -> str:
        where = f"descriptor {self.number}" if self.number >= 0 else "a descriptor in flight"
        return f"{where} of {self.process} is {what}"

    def refuse(self, what: str) -> Unsupported:
        """`what` completes "descriptor 3 of name (PID 2) is ..."."""
        return Unsupported(self.complaint(what))


class Saver(Generic[R]):
    """Captures the descriptions of one kind, during one save."""

    def __init__(self, saving: Saving) -> None:
        self.saving = saving

    @staticmethod
    def claims(found: Found) -> bool:
        raise NotImplementedError

    @staticmethod
    def blockers(job: Job, found: list[Found]) -> Iterable[str]:
        """Complaints about what cannot be saved. Also called beside the running job; changes nothing."""
        return ()

    @staticmethod
    def suspicions(job: Job, found: list[Found]) -> Iterable[str]:
        """Complaints about states that are often brief. Beside the running job, those that last are told."""
        return ()

    def capture(self, found: Found) -> R:
        raise NotImplementedError

    def finish(self) -> None:
        """Called once every description has its ID and record. It may still change its records."""


class Holder(NamedTuple):
    process: Blank
    number: int


class Restorer(Generic[R]):
    """Recreates the descriptions of one kind, given by ID, during one restore."""

    sets_own_flags = False  # For descriptions that are shared with processes outside the job.

    def __init__(self, restoring: Restoring, records: dict[int, R]) -> None:
        self.restoring = restoring
        self.records = records

    def obstacles(self) -> Iterable[str]:
        """Each reason that a restore would fail, with the way out. Changes nothing."""
        return ()

    def start_session(self, leader: Blank) -> None:
        """Called when a process has begun a session, before it has children in it."""

    def recreate(self, id: int) -> int:
        """Makes the description in this process. All of the job's processes and threads exist by now.

        The table closes the returned descriptor.
        """
        raise NotImplementedError

    def finish(self, id: int, holders: list[Holder]) -> None:
        """Called once every descriptor is in place. What it queues on a holder's remote is run."""


class Kind(NamedTuple):
    record: type[Record]
    saver: type[Saver[Any]]
    restorer: type[Restorer[Any]]
