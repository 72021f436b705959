"""Recreates the descriptions and gives each process its descriptors."""

from __future__ import annotations

import fcntl
import itertools
import os
import resource
from collections.abc import Iterable
from typing import Any

from wpp_user.state.context import Blank, Restoring
from wpp_user.state.descriptors import locks, owners
from wpp_user.state.descriptors.kind import STATUS_FLAGS, Holder, Restorer
from wpp_user.state.descriptors.kinds import KINDS
from wpp_user.state.descriptors.lookup import Opener
from wpp_user.state.descriptors.table import Descriptor, Descriptors
from wpp_user.state.descriptors.terminal import Terminal
from wpp_user.state.files import FileRestore

# For the carrier, and for what kinds and the supervisor hold meanwhile.
_SPARE_NUMBERS = 8


class Placement:
    def __init__(self, restoring: Restoring, record: Descriptors) -> None:
        self._restoring, self._record = restoring, record
        self._opener = restoring.part(Opener)
        self._restorers: list[Restorer[Any]] = []
        by_type: dict[type, dict[int, Any]] = {}
        for id, description in record.descriptions.items():
            by_type.setdefault(type(description.record), {})[id] = description.record
        for kind in KINDS:
            if records := by_type.get(kind.record):
                self._restorers.append(kind.restorer(restoring, records))
                self._opener.makers.update(dict.fromkeys(records, self._restorers[-1].recreate))

    def obstacles(self) -> Iterable[str]:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        highest = max((table[-1].number for table in self._record.tables.values() if table), default=0)
        needed = max(highest + 1, len(self._record.descriptions) + _SPARE_NUMBERS)
        if needed > limit:
            yield f"the job needs {needed} descriptors and may have {limit}; raise `ulimit -Hn`"
        for restorer in self._restorers:
            yield from restorer.obstacles()
        for description in self._record.descriptions.values():
            yield from locks.obstacles(self._restoring, description.record, description.locks)
        for file, kept in self._record.mapping_locks.items():
            yield from locks.conflicts(self._restoring, file, kept)

    def start_session(self, leader: Blank) -> None:
        for restorer in self._restorers:
            restorer.start_session(leader)

    def place(self) -> None:
        """Each process holds only its carrier before, and only its own descriptors afterwards."""
        processes, descriptions = self._restoring.processes, self._record.descriptions
        for restorer in self._restorers:
            for id in restorer.records:
                self._opener.open(id)
        holders: dict[int, list[Holder]] = {id: [] for id in descriptions}
        for pid, process in processes.items():
            table = self._record.tables.get(pid, [])
            self._fill(process, table)
            for descriptor in table:
                holders[descriptor.id].append(Holder(process, descriptor.number))
        for restorer in self._restorers:
            for id in restorer.records:
                restorer.finish(id, holders[id])
            self._run()
        for restorer in self._restorers:
            for id in restorer.records:
                self._set_flags(id, restorer, holders[id])
        for id, description in descriptions.items():
            if description.locks and not holders[id]:
                locks.restore_unheld(self._restoring, description.locks, self._opener.open(id))
        for file, kept in self._record.mapping_locks.items():
            locks.restore_unheld(self._restoring, kept, FileRestore.of(self._restoring).open(file))
        self._opener.close()
        for id, description in descriptions.items():
            if holders[id]:
                locks.restore(description.locks, holders[id])
        for process in processes.values():
            process.remote.queue("close", process.receiver)
        self._run()
        FileRestore.of(self._restoring).fill_ipc_objects()
        if self._record.terminal:
            self._restoring.job.part(Terminal).restore(self._restoring, self._record.terminal)

    def _run(self) -> None:
        for process in self._restoring.processes.values():
            process.remote.run()

    def _fill(self, process: Blank, table: list[Descriptor]) -> None:
        remote = process.remote
        wanted = {descriptor.number for descriptor in table}
        if process.receiver in wanted:
            free = next(number for number in itertools.count() if number not in wanted)
            remote.queue("dup3", process.receiver, free, os.O_CLOEXEC)
            remote.queue("close", process.receiver)
            process.receiver = free
        received = process.lend([self._opener.open(descriptor.id) for descriptor in table])
        # None arrived above its place, so from the top down no move overwrites one that is still needed.
        for number, descriptor in reversed(list(zip(received, table, strict=True))):
            if number != descriptor.number:
                what = f"give {process} its descriptor {descriptor.number}"
                remote.queue(
                    "dup3", number, descriptor.number, os.O_CLOEXEC * descriptor.close_on_exec, what=what
                )
                remote.queue("close", number)
            elif not descriptor.close_on_exec:
                remote.queue("fcntl", number, fcntl.F_SETFD, 0)

    def _set_flags(self, id: int, restorer: Restorer[Any], holders: list[Holder]) -> None:
        description, fd = self._record.descriptions[id], self._opener.open(id)
        if description.flags & os.O_PATH:
            return
        flags = fcntl.fcntl(fd, fcntl.F_GETFL)
        if not restorer.sets_own_flags and (flags ^ description.flags) & STATUS_FLAGS:
            flags = flags & ~STATUS_FLAGS | description.flags & STATUS_FLAGS
            fcntl.fcntl(fd, fcntl.F_SETFL, flags)
        if description.owner:
            owners.restore(self._restoring, fd, description.owner)
        if description.flags & os.O_ASYNC:
            if holders:
                # The signal will carry the number that this call names.
                holders[0].process.remote.queue("fcntl", holders[0].number, fcntl.F_SETFL, flags | os.O_ASYNC)
            else:
                fcntl.fcntl(fd, fcntl.F_SETFL, flags | os.O_ASYNC)
