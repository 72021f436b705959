"""Readers for /proc/PID.

psutil serves reports. A save reads these files itself: it needs fields that psutil leaves out, paths as
bytes, and each file read once.
"""

from __future__ import annotations

import mmap
import os
from functools import lru_cache
from typing import NamedTuple

GONE = (FileNotFoundError, ProcessLookupError)


def read(pid: int | str, name: str) -> bytes:
    fd = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)
    try:
        chunks = []
        while chunk := os.read(fd, 65536):
            chunks.append(chunk)
        return b"".join(chunks)
    finally:
        os.close(fd)


def write(pid: int | str, name: str, data: bytes) -> None:
    with open(f"/proc/{pid}/{name}", "wb", buffering=0) as file:
        file.write(data)


def link(pid: int | str, name: str) -> bytes:
    return os.readlink(f"/proc/{pid}/{name}".encode())


class Fields:
    """A file of "Name: value" lines, such as status or fdinfo. Only what is asked for is parsed."""

    def __init__(self, text: bytes) -> None:
        self.text = b"\n" + text

    def get(self, name: str, default: bytes = b"") -> bytes:
        key = b"\n%s:" % name.encode()
        start = self.text.find(key)
        return (
            default if start < 0 else self.text[start + len(key) : self.text.find(b"\n", start + 1)].strip()
        )

    def number(self, name: str, base: int = 10) -> int:
        """The first number of a field; 0 where the kernel has no such field."""
        return int(self.get(name, b"0").split()[0], base)

    def numbers(self, name: str) -> list[int]:
        return [int(word) for word in self.get(name).split()]

    def lines(self, prefix: bytes) -> list[bytes]:
        return [line for line in self.text.split(b"\n") if line.startswith(prefix)]


def status(tid: int | str) -> Fields:
    return Fields(read(tid, "status"))


class Stat:
    """/proc/PID/stat. Fields go by their numbers in proc(5)."""

    PARENT, GROUP, SESSION, TERMINAL = 4, 5, 6, 7
    START_TIME, RESIDENT_PAGES, EXIT_SIGNAL, EXIT_STATUS = 22, 24, 38, 52
    START_CODE, END_CODE, START_STACK = 26, 27, 28
    START_DATA, END_DATA, START_BRK, START_ARGS, END_ARGS, START_ENV, END_ENV = range(45, 52)

    def __init__(self, pid: int | str, name: str = "stat") -> None:
        head, _, tail = read(pid, name).rpartition(b") ")
        self.name = head.partition(b" (")[2]
        self._fields = tail.split()
        self.state = self._fields[0].decode()

    def __getitem__(self, number: int) -> int:
        return int(self._fields[number - 3])

    @property
    def ended(self) -> bool:
        return self.state in "ZX"


def threads(pid: int) -> list[int]:
    """The main thread first."""
    return [int(name) for name in os.listdir(f"/proc/{pid}/task")]


def children(pid: int, tid: int) -> list[int]:
    return [int(word) for word in read(pid, f"task/{tid}/children").split()]


def descendants(root: int) -> dict[int, list[int]]:
    """The threads of each process below `root`, parents first. Exact only if none of them runs."""
    found: dict[int, list[int]] = {}
    waiting = children(root, root)
    for pid in waiting:
        try:
            found[pid] = threads(pid)
        except GONE:
            continue
        for tid in found[pid]:
            try:
                waiting.extend(children(pid, tid))
            except GONE:
                continue
    return found


class Mapping(NamedTuple):
    """A line of maps."""

    start: int
    end: int
    prot: int
    shared: bool
    offset: int
    device: bytes
    inode: int
    # As maps shows it: a newline reads \012, and " (deleted)" may be part of the name. map_files is exact.
    name: bytes


_PROTECTIONS = {
    r + w + x + sharing: (
        (r == b"r") * mmap.PROT_READ | (w == b"w") * mmap.PROT_WRITE | (x == b"x") * mmap.PROT_EXEC,
        sharing == b"s",
    )
    for r in (b"r", b"-")
    for w in (b"w", b"-")
    for x in (b"x", b"-")
    for sharing in (b"s", b"p")
}


# The drain has read most lines before a trigger does.
@lru_cache(maxsize=4096)
def parse_mapping(line: bytes) -> Mapping:
    span, permissions, offset, device, inode, *name = line.split(None, 5)
    start, _, end = span.partition(b"-")
    prot, shared = _PROTECTIONS[permissions]
    return Mapping(
        int(start, 16),
        int(end, 16),
        prot,
        shared,
        int(offset, 16),
        device,
        int(inode),
        name[0] if name else b"",
    )


def parse_maps(text: bytes) -> list[Mapping]:
    return [parse_mapping(line) for line in text.split(b"\n") if line and not line.endswith(b" [vsyscall]")]


def maps(pid: int | str) -> list[Mapping]:
    return parse_maps(read(pid, "maps"))


def smaps(pid: int | str) -> list[tuple[Mapping, Fields]]:
    """Walks the page tables, so it is slow for a large process."""
    blocks: list[list[bytes]] = []
    for line in read(pid, "smaps").split(b"\n")[:-1]:
        if not line[:1].isupper():
            blocks.append([])
        blocks[-1].append(line)
    found = ((parse_mapping(block[0]), Fields(b"\n".join(block[1:]) + b"\n")) for block in blocks)
    return [(mapping, fields) for mapping, fields in found if mapping.name != b"[vsyscall]"]
