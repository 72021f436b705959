"""Saves the job's semaphore sets and message queues, and decides what becomes of those that outlive it."""

from __future__ import annotations

import os
from collections.abc import Iterator

from wpp_user.errors import RestoreFailed
from wpp_user.linux.fds import closing
from wpp_user.state.context import Restoring, Saving
from wpp_user.state.files.record import IpcObject
from wpp_user.state.files.rewind import set_aside
from wpp_user.state.files.sysv import queues, semaphores
from wpp_user.state.files.sysv.tables import Ownership, Row, Tables, has_running_user, strongest


def capture(saving: Saving) -> Iterator[IpcObject]:
    for table in ("sem", "msg"):
        for id, row in saving.job.part(Tables).rows(table).items():
            ownership = saving.part(Ownership)
            saved = IpcObject(table, id, row["key"], row["perms"] & 0o777, row["uid"], row["gid"])
            saved.size, saved.operated = row.get("nsems", 0), bool(row.get("otime"))
            if not ownership.is_jobs(table, id, row):
                saved.unused = True
                if not ownership.may_be_jobs(table, id, row):
                    continue
            elif table == "sem":
                semaphores.capture(saving, strongest(saving).remote, saved)
            else:
                saved.capacity, saved.messages = queues.read(strongest(saving).remote, saved)
            yield saved


def restore(restoring: Restoring, saved: IpcObject, survivor: Row | None) -> None:
    """Once the job's processes exist."""
    remote = restoring.init.remote
    if saved.unused:
        return
    if saved.table == "sem":
        values = semaphores.values(remote, saved)
        changed = survivor and not semaphores.is_as_left(saved, values)
        if not (survivor and changed) or _rewinds(restoring, saved, survivor, b"%r\n" % values):
            semaphores.restore(restoring, saved, values)
        return
    _, messages = queues.read(remote, saved)
    if messages != saved.messages and (
        not survivor or _rewinds(restoring, saved, survivor, b"%r\n" % messages)
    ):
        queues.refill(remote, saved, len(messages))


def _rewinds(restoring: Restoring, saved: IpcObject, row: Row, held: bytes) -> bool:
    """For one that has changed since the save."""
    job, policy = restoring.job, restoring.policy.changed_files
    if policy == "keep":
        job.warn(f"{saved} has changed since the save, and is kept as it is.")
        return False
    if not policy and has_running_user(saved.table, saved.id, row):
        raise RestoreFailed(
            f"{saved} has changed since the save, and another program uses it. "
            "Stop that program, or use --changed-files rewind."
        )
    with closing(os.memfd_create("wpp")) as fd:
        os.write(fd, held)
        kept = set_aside(job.store, f"sysv-{saved.table}-{saved.id}".encode(), fd, 0)
    job.warn(f"{saved} is as it was at the save again. What it held is in {kept}.")
    return True
