"""Makes the job's writes to files durable before a commit, or fails the save. See docs/files.md."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from wpp_user.errors import SaveFailed
from wpp_user.linux.aside import Aside
from wpp_user.linux.fds import through
from wpp_user.state.context import Saving
from wpp_user.state.files.disks import Disks
from wpp_user.state.files.inodes import open_to_read
from wpp_user.state.files.syncfs import Descriptor, FileSystem
from wpp_user.text import shown

if TYPE_CHECKING:
    from wpp_user.state.descriptors.kind import Found

_PATIENCE_WITH_OTHERS = 1.0


class Flush:
    """One save's flushes. They begin once the job is frozen, and run side by side while the save goes on."""

    def __init__(self, saving: Saving) -> None:
        self._disks = disks = saving.job.part(Disks)
        self._needed: list[Aside] = []
        self._optional: list[tuple[FileSystem, Aside]] = []
        self._files: list[Callable[[], None]] = []
        self._begun: set[FileSystem] = set()
        self._unopened: list[FileSystem] = []
        self._closed_files = {system: disks.take_closed_files(system) for system in disks.all()}
        saving.while_frozen.callback(self._put_back_closed_files)
        saving.until_commit.callback(self._close_descriptors)
        saving.flushes.append(self._wait)
        for system in self._closed_files:
            self._begin(system)

    def _begin(self, system: FileSystem) -> None:
        needed = self._disks.concerns_job(system)
        if not needed and (not system.type or system.flushing):
            return
        if descriptor := system.descriptor or system.open_near(system.written_at):
            self._begun.add(system)
            system.flushing |= not needed
            task = Aside(partial(self._sync, system, descriptor, needed))
            self._needed.append(task) if needed else self._optional.append((system, task))
        elif needed:
            self._unopened.append(system)

    @staticmethod
    def _sync(system: FileSystem, descriptor: Descriptor, needed: bool) -> None:
        system.sync(descriptor.fd)
        system.flushing &= needed

    def add_directory(self, device: int, source: bytes, path: bytes) -> None:
        if (system := self._disks.is_writing(device, source, path)) and system not in self._begun:
            self._begin(system)

    def add_file(
        self, device: int, source: bytes, path: bytes, writer: Found | None, is_leased: Callable[[], bool]
    ) -> None:
        """For a file that the job may be writing to, through the description `writer` or a mapping."""
        system = self._disks.is_writing(device, source, path)
        if not system:
            return
        self._closed_files.get(system, set()).discard(path)
        if writer and not (system.watched and system.descriptor):
            # That description may be the only one, or the only one older than an error.
            system.sync(writer.fd)
            system.watched = True
            self._begun.add(system)
        elif system not in self._begun:
            self._begin(system)
        if system.needs_fsync:
            self._sync_file(system, source, path, writer.fd if writer else None, is_leased())

    def _sync_file(
        self, system: FileSystem, source: bytes, path: bytes, fd: int | None, leased: bool
    ) -> None:
        """On a description of wpp's own if possible, which leaves a write error for the job to see too."""
        try:
            if leased:
                raise PermissionError
            self._files.append(partial(system.sync_file, Descriptor(open_to_read(source)), path))
        except PermissionError:
            if fd is None:
                raise
            system.sync_file(Descriptor(os.dup(fd)), path)

    def finish(self) -> None:
        """Before the job goes on, which could rename the files that it has closed."""
        for system, fd in self._disks.streams:
            if system.needs_fsync:
                self._sync_file(system, through(fd), os.readlink(through(fd)), fd, False)
        while self._closed_files:
            system, names = self._closed_files.popitem()
            for name in names:
                system.sync_by_name(name)
        if unopened := [system for system in self._unopened if system not in self._begun]:
            for system in unopened:
                if system.written:
                    raise SaveFailed(
                        f"the job has written to {shown(system.name)}, where wpp can open nothing to flush "
                        "it with. Make one of the directories there readable"
                    )
            self._needed.append(Aside(partial(self._sync_everything, unopened)))

    def _sync_everything(self, unopened: list[FileSystem]) -> None:
        """Reaches what is covered, closed to this user or lazily unmounted, but tells of no error."""
        os.sync()
        for system in unopened:
            self._disks.forget_unmounted(system)

    def _put_back_closed_files(self) -> None:
        for system, names in self._closed_files.items():
            if names:
                self._disks.put_back_closed_files(system, names)

    def _close_descriptors(self) -> None:
        self._needed, self._optional, self._files = [], [], []

    def _wait(self) -> None:
        deadline = time.monotonic() + _PATIENCE_WITH_OTHERS
        while self._files:
            self._files.pop()()
        for task in self._needed:
            task.wait()
        for system, task in self._optional:
            # A disk that hangs must not hold up a job that has never written to it.
            if task.running.acquire(timeout=-1 if system.written else max(0, deadline - time.monotonic())):
                task.running.release()
        self._disks.check()
