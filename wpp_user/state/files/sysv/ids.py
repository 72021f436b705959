"""Gives System V objects their IDs and keys again. The job's init makes the calls."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import get_args

from wpp_user.errors import RestoreFailed
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Restoring
from wpp_user.state.files.paths import take_from_init
from wpp_user.state.files.record import IpcObject, IpcTable
from wpp_user.state.files.sysv.tables import REMOVE, SET, STATUS, STATUS_SIZE, Row, Tables

_CREATE_NEW, _NO_RESERVE = 0o3000, 0o10000
_NEW_IPC_NAMESPACE = 0x08000000
_SLOTS = 1 << 15  # Two IDs that are equal modulo this cannot exist side by side.


def _next_id(saved: IpcObject) -> bytes:
    return f"/proc/sys/kernel/{saved.table}_next_id".encode()


def _control(saved: IpcObject, command: int) -> tuple[int, ...]:
    """The first arguments of shmctl, semctl or msgctl."""
    return (saved.id, 0, command) if saved.table == "sem" else (saved.id, command)


class Ids:
    def __init__(self, restoring: Restoring, objects: list[IpcObject]) -> None:
        self._restoring, self._objects = restoring, objects
        self._tables = restoring.job.part(Tables)
        self._rows = {table: self._tables.rows(table) for table in {saved.table for saved in objects}}

    def survivor(self, saved: IpcObject) -> Row | None:
        """What the kernel says of it, if it has outlived the job."""
        row = self._rows[saved.table].get(saved.id)
        if not row or self._tables.private:
            return None
        now = row["key"], row.get("size", row.get("nsems", 0)), row["uid"], row["perms"] & 0o777
        return row if now == (saved.key, saved.size, saved.uid, saved.mode) else None

    def _out_of_reach(self) -> IpcObject | None:
        for saved in self._objects:
            if not self.survivor(saved):
                rows = self._rows[saved.table]
                taken = any(
                    id % _SLOTS == saved.id % _SLOTS or (saved.key and row["key"] == saved.key)
                    for id, row in rows.items()
                )
                if taken or not os.access(_next_id(saved), os.W_OK):
                    return saved
        return None

    def obstacles(self) -> Iterator[str]:
        if not self._restoring.job.isolated and (saved := self._out_of_reach()):
            yield f"{saved} can get its ID back only where namespaces are allowed."

    def prepare(self) -> None:
        """Makes those that are gone, empty."""
        if saved := self._out_of_reach():
            self._enter_namespace(saved)
        for saved in self._objects:
            if not self.survivor(saved):
                self._create(saved)
            if not saved.unused:
                self._tables.own.add((saved.table, saved.id))

    def _enter_namespace(self, reason: IpcObject) -> None:
        restoring = self._restoring
        restoring.init.remote.call("unshare", _NEW_IPC_NAMESPACE, what="make an IPC namespace")
        self._tables.private = {
            table: take_from_init(restoring, f"/proc/sysvipc/{table}".encode(), os.O_RDONLY)
            for table in get_args(IpcTable)
        }
        restoring.job.warn(
            f"the job is now in an IPC namespace of its own, so that {reason} keeps its ID. "
            "Programs outside the job cannot reach it."
        )

    def _create(self, saved: IpcObject) -> None:
        remote, what = self._restoring.init.remote, f"make {saved} again"
        remote.write_file(_next_id(saved), b"%d" % saved.id)
        size = () if saved.table == "msg" else (saved.size,)
        flags = _CREATE_NEW | _NO_RESERVE * (saved.table == "shm") | 0o600
        id = remote.call(f"{saved.table}get", saved.key, *size, flags, what=what)
        if not self._tables.private:
            self._restoring.on_failure.callback(_remove, IpcObject(saved.table, id, 0, 0, 0, 0))
        if id != saved.id:
            raise RestoreFailed(f"another program has just taken the ID of {saved}. Try again.")
        answer = remote.buffer(STATUS_SIZE)
        remote.call(f"{saved.table}ctl", *_control(saved, STATUS), answer, what=what)
        status = bytearray(answer.data)
        struct.pack_into("II8xI", status, 4, saved.uid, saved.gid, saved.mode)
        if saved.capacity:
            struct.pack_into("Q", status, 88, saved.capacity)
        remote.call(f"{saved.table}ctl", *_control(saved, SET), bytes(status), what=what)


def _remove(made: IpcObject) -> None:
    with suppress(OSError):
        syscall(f"{made.table}ctl", *_control(made, REMOVE), 0)
