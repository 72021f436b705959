"""The names that the job has made in directories that a reboot empties. A save holds them, open or not."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress

from wpp_user.state.context import Job

_USUAL = (b"/tmp", b"/dev/shm", b"/run")


class Temporaries:
    """The tracer's thread changes it, and others may read it."""

    def __init__(self, job: Job) -> None:
        self.roots: list[bytes] = []
        self._inodes: dict[bytes, int] = {}
        for path in (*_USUAL, os.environb.get(b"TMPDIR", b"")):
            if path.startswith(b"/"):
                self.add_root(os.path.realpath(path))

    def add_root(self, path: bytes) -> None:
        if path != b"/" and path not in self.roots:
            self.roots.append(path)
        self._prefixes = tuple(root + b"/" for root in self.roots)

    def is_temporary(self, path: bytes) -> bool:
        return path.startswith(self._prefixes)

    def __contains__(self, path: bytes) -> bool:
        return path in self._inodes

    def note(self, path: bytes) -> None:
        """For a name that the job has just made."""
        if self.is_temporary(path):
            with suppress(OSError):
                self._inodes[path] = os.lstat(path).st_ino

    def forget(self, path: bytes) -> None:
        self._inodes.pop(path, None)

    def moved(self, path: bytes, to: bytes, *, is_directory: bool, exchanged: bool) -> None:
        ends = [(path, to), (to, path)] if exchanged else [(path, to)]
        inside = {
            name: new + name[len(old) :]
            for old, new in ends
            if is_directory
            for name in self._inodes
            if name.startswith(old + b"/")
        }
        for name in (path, to, *inside):
            self.forget(name)
        for name in (*(new for _, new in ends), *inside.values()):
            self.note(name)

    def existing(self) -> Iterator[tuple[bytes, os.stat_result]]:
        """Directories before what is in them. What another program has put in a name's place is left out."""
        for path, inode in sorted(self._inodes.copy().items()):
            with suppress(OSError):
                if (found := os.lstat(path)).st_ino == inode:
                    yield path, found
