"""System V IPC at a save: shared memory is recorded, semaphores and message queues are refused."""

from __future__ import annotations

import mmap
import os
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import cast

from wpp_user.errors import Unsupported
from wpp_user.linux import procfs
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Frozen, Job, Process, Saving
from wpp_user.state.files import through_memory
from wpp_user.state.files.census import Seen
from wpp_user.state.files.extents import whole_pages
from wpp_user.state.files.record import File, Segment

TABLES = ("shm", "sem", "msg")
READ_ONLY = 0o10000
_REMOVED = 0o1000
_GETPID = 11

Row = dict[str, int]


class Tables:
    """The files of /proc/sysvipc, for the job's IPC namespace."""

    def __init__(self, job: Job) -> None:
        self.private: dict[str, int] = {}  # Descriptors of them, if a restore gave the job a namespace.
        self.restored: set[int] = set()  # Segments that a restore made in the job's place.
        # A PID in a table may be that of an earlier process.
        self._since = int(time.time() - _age()) - 1

    def rows(self, table: str) -> list[Row]:
        if self.private:
            os.lseek(self.private[table], 0, os.SEEK_SET)
            text = b"".join(iter(lambda: os.read(self.private[table], 65536), b""))
        else:
            try:
                text = procfs.read("sysvipc", table)
            except FileNotFoundError:
                return []
        head, *lines = text.decode().splitlines()
        return [
            {name: int(word, 8 if name == "perms" else 10) for name, word in zip(names, words, strict=True)}
            for names, words in ((head.split(), line.split()) for line in lines)
        ]

    def segments(self) -> dict[int, Row]:
        return {row["shmid"]: row for row in self.rows("shm")}

    def made_by(self, row: Row, pids: set[int]) -> bool:
        known = bool(self.private) or row["shmid"] in self.restored
        return known or (row["cpid"] in pids and row["ctime"] >= self._since)

    def blockers(self, processes: list[Process] | list[Frozen]) -> Iterator[str]:
        """The kernel notes only who used such an object last."""
        by_pid = {process.pid: process for process in processes}
        for what, id, pids in self._last_users():
            users = [str(by_pid[pid]) for pid in pids if pid in by_pid]
            if users or self.private:
                yield f"{users[0] if users else 'the job'} uses the System V {what} {id}"

    def _last_users(self) -> Iterator[tuple[str, int, list[int]]]:
        for row in self.rows("msg"):
            if self.private or max(row["stime"], row["rtime"]) >= self._since:
                yield "message queue", row["msqid"], [row["lspid"], row["lrpid"]]
        for row in self.rows("sem"):
            if self.private:
                yield "semaphore set", row["semid"], []
            elif max(row["otime"], row["ctime"]) >= self._since:
                with suppress(OSError):
                    pids = [syscall("semctl", row["semid"], n, _GETPID) for n in range(row["nsems"])]
                    yield "semaphore set", row["semid"], pids


def _age() -> float:
    """Of this process, in seconds."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) - procfs.Stat("self")[22] / os.sysconf("SC_CLK_TCK")


class Segments:
    """The segments of one save."""

    def __init__(self, saving: Saving) -> None:
        self._saving = saving
        self._tables = saving.job.part(Tables)
        for blocker in self._tables.blockers(saving.processes):
            raise Unsupported(blocker)
        self._rows = self._tables.segments()

    def complete(self, file: File, seen: Seen) -> None:
        row = self._rows.pop(seen.inode, None)
        if row is None:
            raise seen.refuse("System V shared memory of another IPC namespace")
        if file.size < row["size"] and not seen.stat:
            file.contents = self._read(row, cast(Frozen, seen.mappings[0][0])).contents
        pieces = [(process.inner, m.start, m.end, m.offset) for process, m in seen.mappings]
        _describe(file, row, pieces)

    def unattached(self) -> Iterator[File]:
        """Those that the job made, and has not attached just now."""
        by_pid = {process.pid: process for process in self._saving.processes}
        for row in self._rows.values():
            if not row["perms"] & _REMOVED and self._tables.made_by(row, set(by_pid)):
                yield self._read(row, by_pid.get(row["cpid"], self._saving.processes[0]))

    def _read(self, row: Row, process: Frozen) -> File:
        remote, id = process.remote, row["shmid"]
        remote.run()
        start = remote.call("shmat", id, 0, READ_ONLY, what=f"read System V shared memory {id}")
        try:
            contents, _ = through_memory.copy(
                self._saving.job, [(remote, attachment(start, row["size"]))], True
            )
        finally:
            remote.discard()
            remote.call("shmdt", start)
        file = File("sysv", b"", 0, inode=id, contents=contents)
        _describe(file, row, [])
        return file


def attachment(start: int, size: int) -> procfs.Mapping:
    return procfs.Mapping(start, start + whole_pages(size), mmap.PROT_READ, True, 0, b"", 0, b"")


def _describe(file: File, row: Row, pieces: list[tuple[int, int, int, int]]) -> None:
    file.mode, file.uid, file.gid = stat.S_IFREG | row["perms"] & 0o777, row["uid"], row["gid"]
    file.size = row["size"]
    file.segment = Segment(row["key"], bool(row["perms"] & _REMOVED), pieces)
