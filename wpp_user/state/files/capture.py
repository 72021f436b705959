"""Records the job's files at a save."""

from __future__ import annotations

import fcntl
import os
import stat
import time
from typing import cast

from msgspec.structs import replace

from wpp_user.errors import SaveFailed
from wpp_user.linux import procfs
from wpp_user.state.context import Frozen, Saving
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.files import filesystems, record, through_memory
from wpp_user.state.files.census import Census, Seen, uses_of
from wpp_user.state.files.contents import (
    Allowance,
    Library,
    clean_pages,
    is_only_copy,
    is_summed,
    timestamps_vouch,
    written_path,
)
from wpp_user.state.files.flush import Flush
from wpp_user.state.files.inodes import birth, extended_attributes
from wpp_user.state.files.record import Contents, File, Files, file_id
from wpp_user.state.files.sysv import objects
from wpp_user.state.files.sysv.segments import Segments
from wpp_user.text import shown

_CLOCK_REALTIME_COARSE = 5
_LONGEST_TICK_NS = 10_000_000


class FileCapture:
    def __init__(self, saving: Saving) -> None:
        self._saving = saving
        self._census = Census(saving.job)
        self._library = saving.job.part(Library)
        self._allowance = Allowance()
        self._users = {process.pid: process.status.numbers("Uid")[3] for process in saving.processes}
        self._latest_change = 0  # Of a file that only its timestamps will vouch for.
        # The job is frozen, so it has made its last write.
        self._flush = Flush(saving)

    def mapped(self, process: Frozen, mapping: procfs.Mapping) -> int:
        """The ID of the mapping's file, or 0 if it counts as private anonymous memory."""
        return self._census.mapped(process, mapping)

    def executable(self, process: Frozen) -> int:
        seen = self._census.linked(process, "exe")
        seen.uses |= record.MAPS | record.RUNS
        return file_id(seen.index)

    def working_directory(self, process: Frozen) -> int:
        return file_id(self._census.linked(process, "cwd").index)

    def opened(self, found: Found) -> tuple[int, bool]:
        """The ID of the description's file, and whether the file was first met under another name."""
        seen = self._census.opened(found)
        return file_id(seen.index), found.link != seen.link

    def only_shared(self) -> list[Seen]:
        """The files with a name that the job has a shared mapping of, and no descriptor."""
        return [
            seen
            for seen in self._census.seen
            if seen.uses & record.SHARES and seen.named and not seen.descriptions
        ]

    def finish(self, *, last: bool) -> Files:
        """Before the `last` save, large temporary files that are being written are the undo record's."""
        self._allowance.copies_every_temporary = last or not self._saving.job.records_undo
        census, segments = self._census, Segments(self._saving)
        for seen in census.seen:
            census.conclude(seen)
        census.add_temporaries(self._saving.processes[0])
        files = []
        for seen in census.seen:
            try:
                files.append(self._record(seen))
                self._plan_flush(seen)
            except ProcessLookupError:
                raise
            except OSError as error:
                raise SaveFailed(f"cannot save {shown(seen.link)}: {error.strerror}.") from None
            if seen.kind == "sysv":
                segments.complete(files[-1], seen)
        self._flush.finish()
        files += segments.unattached()
        self._saving.spaces.update(file.contents.space for file in files if file.contents.space)
        census.let_go()
        self._wait_for_next_tick()
        return Files(files, list(objects.capture(self._saving)))

    def _record(self, seen: Seen) -> File:
        found = seen.stat
        user = max(self._users.get(process.pid, 0) for process in seen.holders)
        if found is None:
            return self._record_unreachable(seen, user)
        file = File(
            seen.kind,
            seen.path,
            found.st_mode,
            seen.uses,
            user,
            found.st_uid,
            found.st_gid,
            found.st_size,
            found.st_ino,
            0,
            found.st_atime_ns,
            found.st_mtime_ns,
            found.st_ctime_ns,
            device=found.st_rdev,
            departed=seen.departed,
        )
        if file.kind == "kernel":
            return file
        if file.is_regular and (seen.uses or is_only_copy(seen)):
            file.born, file.contents = self._contents(seen, found)
        else:
            file.born = birth(seen.source, follow=seen.source != seen.link)
        if stat.S_ISLNK(file.mode):
            opened = seen.descriptions
            file.target = os.readlink(b"", dir_fd=opened[0].fd) if opened else os.readlink(seen.source)
        elif is_only_copy(seen):
            file.attributes = extended_attributes(seen.source)
        if names := seen.temporary_names:
            file.temporary, file.links = True, [name for name in names if name != file.path]
            file.closed = not (seen.uses or seen.descriptions or seen.entered)
        if file.kind == "memfd":
            with seen.reading(frozen=True) as fd:
                file.seals = fcntl.fcntl(fd, fcntl.F_GET_SEALS)
            file.huge_page = found.st_blksize if seen.magic == filesystems.HUGE_PAGES else 0
        elif file.kind == "deleted":
            file.linkable = file.path.endswith(b"/#%d" % found.st_ino)
        elif (
            seen.named
            and is_only_copy(seen)
            and not file.device
            and (file.contents.space or not file.is_regular)
        ):
            file.parents = _parents(file.path, found.st_dev)
        return file

    def _record_unreachable(self, seen: Seen, user: int) -> File:
        views = [(cast(Frozen, process).remote, mapping) for process, mapping in seen.mappings]
        sparse = seen.device == filesystems.shared_memory_device()
        contents, size = through_memory.copy(self._saving.job, views, sparse)
        file = File(seen.kind, seen.path, stat.S_IFREG | 0o700, seen.uses, user, os.geteuid(), os.getegid())
        file.size, file.inode, file.contents = size, seen.inode, contents
        return file

    def _contents(self, seen: Seen, found: os.stat_result) -> tuple[int, Contents]:
        library = self._library
        entry = library.entry(seen, found, at_save=True)
        copied = self._allowance.grants_copy(seen, found.st_size)
        try:
            if copied and library.missing_pages(entry.contents) != 0:
                with seen.reading(frozen=True) as fd:
                    library.copy(seen, entry, fd, strict=True)
            elif not copied and not is_summed(entry.contents):
                with seen.reading(frozen=True) as fd:
                    library.sum_up(entry, fd)
                    if seen.uses & record.STORES:
                        clean_pages(fd)
        except PermissionError as error:
            if seen.temporary_names:
                self._saving.job.warn_once(f"{shown(seen.link)} cannot be read, so a save does not hold it.")
            elif is_only_copy(seen):
                raise seen.refuse(f"which would be lost, and cannot be read: {error.strerror}") from None
            return entry.born, Contents()
        if copied:
            return entry.born, replace(
                entry.contents, settled=entry.contents.settled and timestamps_vouch(seen)
            )
        if entry.contents.digest is None and seen.uses & (record.UPDATES | record.STORES):
            self._latest_change = max(self._latest_change, found.st_ctime_ns)
        contents = entry.contents
        return entry.born, Contents(0, [], contents.digest, contents.samples, contents.settled)

    def _wait_for_next_tick(self) -> None:
        """Timestamps move in ticks. A write right after a snapshot must not get those that it recorded."""
        while 0 <= self._latest_change - time.clock_gettime_ns(_CLOCK_REALTIME_COARSE) < _LONGEST_TICK_NS:
            time.sleep(0.0005)

    def _plan_flush(self, seen: Seen) -> None:
        if not (path := written_path(seen)):
            return
        if path.endswith(b"/"):
            self._flush.add_directory(seen.device, seen.source, path)
            return
        writers = [found for found in seen.descriptions if uses_of(found.flags) & record.CHANGES]
        self._flush.add_file(seen.device, seen.source, path, writers[0] if writers else None, seen.is_leased)


def _parents(path: bytes, device: int) -> list[tuple[int, int, int]]:
    """Innermost first, as far as they are on the same file system."""
    parents = []
    while path != b"/" and (found := os.stat(path := os.path.dirname(path))).st_dev == device:
        parents.append((found.st_mode, found.st_uid, found.st_gid))
    return parents
