"""Which System V objects there are, and which of them are the job's."""

from __future__ import annotations

import os
import time
from contextlib import suppress

from wpp_user.linux import procfs
from wpp_user.linux.remote import Remote
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Frozen, Job, Saving
from wpp_user.state.files.record import IpcTable

REMOVE, SET, STATUS, GET_PID = 0, 1, 2, 11
NO_WAIT = 0o4000
STATUS_SIZE = 120  # The largest of struct shmid_ds, semid_ds and msqid_ds.

Row = dict[str, int]


class Tables:
    """The files of /proc/sysvipc, for the job's IPC namespace."""

    def __init__(self, job: Job) -> None:
        self.private: dict[str, int] = {}  # Descriptors of them, if a restore gave the job a namespace.
        self.own: set[tuple[IpcTable, int]] = set()  # Known to be the job's, from a restore or a save.
        # A PID in a table may be that of an earlier process.
        self.since = int(time.time() - _age()) - 1

    def rows(self, table: IpcTable) -> dict[int, Row]:
        """By ID."""
        if self.private:
            os.lseek(self.private[table], 0, os.SEEK_SET)
            text = b"".join(iter(lambda: os.read(self.private[table], 65536), b""))
        else:
            try:
                text = procfs.read("sysvipc", table)
            except FileNotFoundError:
                return {}
        head, *lines = text.decode().splitlines()
        return {
            int(words[1]): {
                name: int(word, 8 if name == "perms" else 10)
                for name, word in zip(head.split(), words, strict=True)
            }
            for words in map(str.split, lines)
        }


def _age() -> float:
    """Of this process, in seconds."""
    started = procfs.Stat("self")[procfs.Stat.START_TIME] / os.sysconf("SC_CLK_TCK")
    return time.clock_gettime(time.CLOCK_BOOTTIME) - started


def strongest(saving: Saving) -> Frozen:
    """The process that is most likely allowed to look at an object."""
    return min(saving.processes, key=lambda process: process.status.numbers("Uid")[1] != 0)


class Ownership:
    """The kernel notes who made a segment, and who last used a semaphore or a queue."""

    def __init__(self, saving: Saving) -> None:
        self._saving = saving
        self._tables = saving.job.part(Tables)

    def is_jobs(self, table: IpcTable, id: int, row: Row) -> bool:
        tables = self._tables
        if tables.private or (table, id) in tables.own:
            return True
        if max(row.get(name, 0) for name in ("ctime", "otime", "stime", "rtime")) < tables.since:
            return False
        pids = _noted(table, id, row)
        found = any(process.pid in pids for process in self._saving.processes)
        if not found and self._saving.job.isolated:
            # To a PID namespace, the IDs of outsiders read as 0, and those of its own dead do not.
            places = {pid: place for place, pid in enumerate(pids) if pid and not _is_running(pid)}
            remote = strongest(self._saving).remote
            found = any(_noted_inside(remote, table, id, place) for place in places.values())
        if found:
            tables.own.add((table, id))
        return found

    def may_be_jobs(self, table: IpcTable, id: int, row: Row) -> bool:
        """Nothing tells who made a semaphore set or a queue that has never been used."""
        used = any(row.get(name) for name in ("otime", "stime"))
        if used or row["ctime"] < self._tables.since or any(_noted(table, id, row)):
            return False
        return any(row["cuid"] in process.status.numbers("Uid") for process in self._saving.processes)


def _noted(table: IpcTable, id: int, row: Row) -> list[int]:
    if table != "sem":
        return [row["cpid"]] if table == "shm" else [row["lspid"], row["lrpid"]]
    with suppress(OSError):
        return [syscall("semctl", id, index, GET_PID) for index in range(row["nsems"])]
    return []


def _noted_inside(remote: Remote, table: IpcTable, id: int, place: int) -> bool:
    if table == "sem":
        call = remote.queue("semctl", id, place, GET_PID, may_fail=True)
        remote.run()
        return call.result > 0
    status = remote.buffer(STATUS_SIZE)
    remote.queue(f"{table}ctl", id, STATUS, status, may_fail=True)
    remote.run()
    return status.unpack("80xi" if table == "shm" else "96xii")[place] > 0


def _is_running(pid: int) -> bool:
    with suppress(*procfs.GONE):
        return not procfs.Stat(pid).ended
    return False


def has_running_user(table: IpcTable, id: int, row: Row) -> bool:
    return any(pid and _is_running(pid) for pid in _noted(table, id, row))
