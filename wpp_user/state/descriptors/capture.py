"""Captures the descriptors of a frozen job."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from wpp_user.errors import Unsupported
from wpp_user.state.context import Saving
from wpp_user.state.descriptors import locks, owners, ptys, refusals
from wpp_user.state.descriptors.kind import Found, Kind, Saver
from wpp_user.state.descriptors.kinds import KINDS
from wpp_user.state.descriptors.lookup import Table
from wpp_user.state.descriptors.table import Description, Descriptor, Descriptors
from wpp_user.state.descriptors.terminal import Terminal

_MOST_NAMED = 20


def kind_of(found: Found) -> Kind | None:
    for kind in KINDS:
        if kind.saver.claims(found):
            return kind
    return None


def capture(saving: Saving) -> Descriptors:
    """Raises Unsupported, naming all that stands in the way."""
    table = saving.part(Table)
    savers: dict[Kind, Saver[Any]] = {}
    descriptions: dict[int, Description] = {}
    # Capturing a socket may bring descriptions in flight to light.
    while fresh := table.found[len(descriptions) :]:
        for kind, group in _sorted_by_kind(saving, fresh).items():
            if kind not in savers:
                savers[kind] = kind.saver(saving)
            for found in group:
                descriptions[found.id] = Description(
                    savers[kind].capture(found),
                    found.flags & ~os.O_CLOEXEC,
                    owners.capture(saving, found),
                    locks.capture(saving, found),
                )
    ptys.check_controlling_terminals(saving)
    mapping_locks = locks.of_mappings(saving)
    for saver in savers.values():
        saver.finish()
    ptys.correct_close_on_exec(saving)
    tables = {
        pid: [Descriptor(number, found.id, closes) for number, (found, closes) in numbers.items()]
        for pid, numbers in table.numbers.items()
    }
    return Descriptors(descriptions, tables, saving.job.part(Terminal).capture(saving), mapping_locks)


def _sorted_by_kind(saving: Saving, fresh: Iterable[Found]) -> dict[Kind, list[Found]]:
    groups: dict[Kind, list[Found]] = {}
    complaints = []
    for found in fresh:
        if kind := kind_of(found):
            groups.setdefault(kind, []).append(found)
        else:
            complaints.append(refusals.unclaimed(found))
    for kind, group in groups.items():
        complaints += kind.saver.blockers(saving.job, group)
    if len(complaints) > _MOST_NAMED:
        complaints[_MOST_NAMED:] = [f"and {len(complaints) - _MOST_NAMED} more"]
    if complaints:
        raise Unsupported("; ".join(complaints))
    return groups
