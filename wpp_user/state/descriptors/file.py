"""Regular files, directories, O_PATH descriptors, and devices that have no state, such as /dev/null."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable

from wpp_user.errors import RestoreFailed
from wpp_user.state.context import Job
from wpp_user.state.descriptors.kind import Found, Kind, Record, Restorer, Saver
from wpp_user.state.files import FileCapture, FileRestore
from wpp_user.state.files.background import Watch
from wpp_user.state.files.census import is_stateless
from wpp_user.text import shown

# Places in a directory that mean the same in any other: its start, and what file systems use for its end.
_PORTABLE_PLACES = (0, 2**31 - 1, 2**63 - 1)


class OpenFile(Record, tag="file"):
    file: int
    link: bytes  # What /proc called it.
    flags: int
    offset: int = 0
    alias: bool = False  # Whether the file's record has another of its names.

    def describe(self) -> str:
        return shown(self.link) + (f" at {self.offset}" if self.offset not in _PORTABLE_PLACES else "")


class FileSaver(Saver[OpenFile]):
    @staticmethod
    def claims(found: Found) -> bool:
        mode = found.stat.st_mode
        if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
            return not found.link.startswith((b"anon_inode:", b"pidfd:"))
        return is_stateless(found.stat) or (found.link.startswith(b"/") and bool(found.flags & os.O_PATH))

    @staticmethod
    def blockers(job: Job, found: list[Found]) -> Iterable[str]:
        # The survey of files has the complaints, as it sees a file's mappings too.
        job.part(Watch).hand_over(found)
        return ()

    def capture(self, found: Found) -> OpenFile:
        id, alias = self.saving.part(FileCapture).opened(found)
        return OpenFile(id, found.link, found.flags & ~os.O_CLOEXEC, found.info.number("pos"), alias)


class FileRestorer(Restorer[OpenFile]):
    def obstacles(self) -> Iterable[str]:
        files = FileRestore.of(self.restoring)
        for record in self.records.values():
            file = files.record.file(record.file)
            if (
                stat.S_ISDIR(file.mode)
                and record.offset not in _PORTABLE_PLACES
                and file.parents is None
                and not self.restoring.is_planned(file.path)
            ):
                with files.look(record.file) as place:
                    if place and not place.is_inode_of(file) and not self.restoring.policy.changed_files:
                        yield (
                            f"the job was part of the way through reading {file}, which is another directory "
                            "now. Use --changed-files keep, if it may miss or repeat some names, "
                            "which can corrupt its results."
                        )

    def recreate(self, id: int) -> int:
        record, files = self.records[id], FileRestore.of(self.restoring)
        fd = files.new_description(record.file, record.flags, record.link if record.alias else b"")
        try:
            if record.offset and not files.record.file(record.file).departed:
                os.lseek(fd, record.offset, os.SEEK_SET)
        except OSError as error:
            os.close(fd)
            raise RestoreFailed(f"cannot go back to {record.describe()}: {error.strerror}.") from None
        return fd


KIND = Kind(OpenFile, FileSaver, FileRestorer)
