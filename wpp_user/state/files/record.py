"""What a save records of the job's files."""

from __future__ import annotations

import stat
from typing import Literal

import msgspec

from wpp_user.text import shown

# How the job uses a file. A file that it only holds, as with O_PATH, has none of these.
READS = 1
APPENDS = 2
WRITES = 4  # Through a write-only description that does not append.
UPDATES = 8  # Through a description that reads as well.
MAPS = 16
SHARES = 32  # A shared mapping.
STORES = 64  # A shared mapping that is or may become writable.
RUNS = 128
CHANGES = APPENDS | WRITES | UPDATES | STORES
OPENS = READS | APPENDS | WRITES | UPDATES

# "kernel" is a file that the kernel makes up, as under /proc. "anonymous" is shared anonymous memory.
FileKind = Literal["named", "deleted", "kernel", "memfd", "anonymous", "sysv"]
IpcTable = Literal["shm", "sem", "msg"]
Extents = list[tuple[int, int]]


class Contents(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is known of a file's bytes."""

    space: int = 0  # A copy.
    extents: Extents = []  # The pages of the copy; the rest are holes.
    digest: int | None = None  # The CRC-32 of all bytes.
    samples: int | None = None  # The CRC-32 of a few blocks.
    settled: bool = False  # Whether any later change must show in the file's timestamps.


class Segment(msgspec.Struct, omit_defaults=True):
    """What System V shared memory has besides. Its ID is the file's inode number."""

    key: int
    removed: bool = False
    # The inner PID, start, end and offset of each mapping.
    pieces: list[tuple[int, int, int, int]] = []


class IpcObject(msgspec.Struct, omit_defaults=True):
    """A System V semaphore set or message queue. A restore describes segments this way too."""

    table: IpcTable
    id: int
    key: int
    mode: int
    uid: int
    gid: int
    size: int = 0  # Semaphores, or a segment's bytes.
    unused: bool = False  # It may be another program's, so it is left alone if it still exists.
    values: list[int] = []
    last_users: list[int] = []  # For each semaphore, as the job sees them.
    operated: bool = False  # Programs take sem_otime to mean that the set is ready.
    undo: list[tuple[int, int, int]] = []  # Inner PID, semaphore, and what that process's exit adds.
    capacity: int = 0
    messages: list[bytes] = []  # As struct msgbuf.

    def __str__(self) -> str:
        what = {"shm": "shared memory", "sem": "semaphore set", "msg": "message queue"}[self.table]
        return f"System V {what} {self.id}"


class File(msgspec.Struct, omit_defaults=True):
    kind: FileKind
    path: bytes  # Of a memfd, its name.
    mode: int
    uses: int = 0
    user: int = 0  # A user other than root that holds it, if there is one.
    uid: int = 0
    gid: int = 0
    size: int = 0
    inode: int = 0
    born: int = 0  # Times are in nanoseconds. This one is 0 where the file system has none.
    accessed: int = 0
    modified: int = 0
    changed: int = 0
    contents: Contents = Contents()
    # Set for a name that a reboot wipes out: the mode, owner and group of the directories above it.
    parents: list[tuple[int, int, int]] | None = None
    attributes: dict[bytes, bytes] = {}  # The extended ones, of a file that may have to be made again.
    device: int = 0  # Of a device node.
    target: bytes = b""  # Of a symbolic link.
    linkable: bool = False  # Made with O_TMPFILE.
    seals: int = 0
    huge_page: int = 0  # The page size of a memfd of huge pages.
    segment: Segment | None = None
    departed: bool = False  # Under /proc, and about a process that has ended.
    temporary: bool = False  # The job made it in a directory that a reboot may empty.
    links: list[bytes] = []  # Its other names of that kind.
    closed: bool = False  # The job has nothing but its name.

    @property
    def is_regular(self) -> bool:
        return stat.S_ISREG(self.mode)

    def __str__(self) -> str:
        if self.kind == "anonymous":
            return "shared memory"
        if self.kind == "sysv":
            return f"System V shared memory {self.inode}"
        return {"memfd": "memfd {}", "deleted": "{} (deleted)"}.get(self.kind, "{}").format(shown(self.path))


def file_id(index: int, may_write: bool = False) -> int:
    """Each file has two IDs, so that no mapping gains the right to write from another one."""
    return 2 * index + 1 + may_write


def split_id(id: int) -> tuple[int, bool]:
    return (id - 1) // 2, id % 2 == 0


class Files(msgspec.Struct, omit_defaults=True):
    files: list[File] = []
    ipc: list[IpcObject] = []

    def file(self, id: int) -> File:
        return self.files[split_id(id)[0]]

    def describe(self, id: int) -> str:
        return str(self.file(id))

    def path(self, id: int) -> bytes:
        return self.file(id).path
