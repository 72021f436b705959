"""System V shared memory at a save."""

from __future__ import annotations

import mmap
import stat
from collections.abc import Iterator
from typing import cast

from wpp_user.linux import procfs
from wpp_user.state.context import Frozen, Saving
from wpp_user.state.files import through_memory
from wpp_user.state.files.census import Seen
from wpp_user.state.files.extents import whole_pages
from wpp_user.state.files.record import File, Segment
from wpp_user.state.files.sysv.tables import Ownership, Row, Tables, strongest

READ_ONLY = 0o10000
_REMOVED = 0o1000


class Segments:
    """The segments of one save."""

    def __init__(self, saving: Saving) -> None:
        self._saving = saving
        self._rows = saving.job.part(Tables).rows("shm")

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
        for id, row in self._rows.items():
            if not row["perms"] & _REMOVED and self._saving.part(Ownership).is_jobs("shm", id, row):
                yield self._read(row, by_pid.get(row["cpid"], strongest(self._saving)))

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
