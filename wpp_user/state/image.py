"""The metadata of a generation: everything about the job but its regions and pages."""

from __future__ import annotations

import os

import msgspec

from wpp_user.errors import StoreDamaged
from wpp_user.options import Options
from wpp_user.state.descriptors.table import Descriptors
from wpp_user.state.files import Files
from wpp_user.state.machine import Machine
from wpp_user.state.origin import Origin
from wpp_user.state.process import ProcessState
from wpp_user.state.tree import Node


class UndoState(msgspec.Struct, omit_defaults=True):
    """What ties a generation to the undo record."""

    position: int = 0  # The number of the first log after it. Minus its own number, if it is older than logs.
    runs_on: bool = False  # Whether it is a snapshot.
    traits: int = 0
    temporary_roots: list[bytes] = []


class Image(msgspec.Struct):
    origin: Origin
    options: Options
    machine: Machine
    isolated: bool  # Whether the job had namespaces of its own.
    own_users: bool  # Whether one of them was a user namespace.
    time_ns: int  # The time of day.
    clocks: dict[str, int]  # The job's own, in nanoseconds.
    last_id: int
    tree: list[Node]  # Parents first.
    processes: dict[int, ProcessState]  # The live ones.
    descriptors: Descriptors
    files: Files
    sealed: bool = False  # Whether the regions are known to be those of the freeze.
    undo: UndoState = msgspec.field(default_factory=UndoState)

    def is_of(self, typed: bytes, path: bytes | None) -> bool:
        """Whether this is a save of the program that a user named, and that was found at `path`."""
        known = {self.origin.program, self.origin.resolved}
        if first := self.processes.get(self.origin.first_pid):
            known.add(self.files.path(first.memory.executable))
        if path:
            return not known.isdisjoint({os.path.abspath(path), os.path.realpath(path)})
        return os.path.abspath(typed) in known or typed in map(os.path.basename, known)


_ENCODER = msgspec.msgpack.Encoder()


def encode(image: Image) -> bytes:
    return _ENCODER.encode(image)


def decode(metadata: bytes) -> Image:
    try:
        return msgspec.msgpack.decode(metadata, type=Image)
    except msgspec.DecodeError as error:
        raise StoreDamaged(
            f"the save's records cannot be read ({error}); a newer wpp may have made it"
        ) from None
