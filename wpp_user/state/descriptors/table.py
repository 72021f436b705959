"""The saved form of the job's descriptors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Union

import msgspec

from wpp_user.state.descriptors.kind import Record
from wpp_user.state.descriptors.kinds import KINDS
from wpp_user.state.descriptors.locks import Lock
from wpp_user.state.descriptors.owners import Owner
from wpp_user.state.descriptors.terminal import TerminalState

if TYPE_CHECKING:
    AnyRecord = Record
else:
    AnyRecord = Union[tuple(kind.record for kind in KINDS)]  # noqa: UP007


class Description(msgspec.Struct, omit_defaults=True):
    record: AnyRecord
    flags: int = 0  # As F_GETFL gives them.
    owner: Owner | None = None
    locks: list[Lock] = []


class Descriptor(msgspec.Struct, array_like=True):
    number: int
    id: int
    close_on_exec: bool


class Descriptors(msgspec.Struct):
    descriptions: dict[int, Description] = {}  # By ID.
    tables: dict[int, list[Descriptor]] = {}  # By inner PID; numbers ascending.
    terminal: TerminalState | None = None
    mapping_locks: dict[int, list[Lock]] = {}  # Those that only a mapping keeps, by the ID of its file.
