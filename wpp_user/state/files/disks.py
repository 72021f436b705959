"""The file systems that the job may have written to, and the write errors that they have had."""

from __future__ import annotations

import fcntl
import os
import stat
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from wpp_user.directory import IGNORE_ERRORS
from wpp_user.errors import SaveFailed
from wpp_user.linux import procfs
from wpp_user.linux.aside import Aside
from wpp_user.linux.fds import through
from wpp_user.linux.mounts import mounts
from wpp_user.state.context import Job
from wpp_user.state.files import filesystems
from wpp_user.state.files.syncfs import Descriptor, FileSystem
from wpp_user.text import shown

_LOCAL_WITHOUT_DEVICE = {b"zfs", b"ubifs", b"virtiofs"}
_NOTHING_TO_FLUSH = filesystems.IN_MEMORY | filesystems.MADE_UP | set(filesystems.UNSUPPORTED)
# An open descriptor keeps a file system from being unmounted, so it is closed after so many idle seconds.
_IDLE = 3.0


class Disks:
    """Make it before the job runs."""

    def __init__(self, job: Job) -> None:
        # Whether `will_change` precedes every change. Then other file systems are not the job's concern.
        self.hears_of_every_change = False
        self.streams: list[tuple[FileSystem, int]] = []  # Those that are files, with wpp's copy of each.
        self._job = job
        self._known: dict[int, FileSystem] = {}
        self._lock = threading.Lock()
        self._kinds = filesystems.FileSystems(job)
        self._read_table(at_start=True)
        for path in (b"/", job.store, b"/proc/self/cwd"):
            with suppress(OSError):
                if system := self._watch(os.stat(path).st_dev, path, os.path.realpath(path) + b"/"):
                    system.watched = system.permanent = True
        for fd in job.streams.copies.values():
            with suppress(OSError):
                self._watch_stream(fd)
        for fd in map(int, os.listdir("/proc/self/fd")):
            with suppress(OSError):
                if os.get_inheritable(fd) and _writes_to_file(fd):
                    self.will_change(os.readlink(through(fd)))

    def _watch_stream(self, fd: int) -> None:
        if not _writes_to_file(fd):
            return
        if system := self._watch(os.fstat(fd).st_dev, through(fd), os.readlink(through(fd))):
            system.descriptor = system.descriptor or Descriptor(os.dup(fd))
            system.written = system.watched = system.permanent = True
            self.streams.append((system, fd))

    def _read_table(self, *, at_start: bool) -> None:
        with open("/proc/filesystems", "rb") as lines:
            local = {line.strip() for line in lines if not line.startswith(b"nodev")} | _LOCAL_WITHOUT_DEVICE
        points: dict[int, list[bytes]] = {}
        for _, device, point, type, writable in mounts():
            # Any other overlay is a container's, and its writes end up on a disk that is listed.
            is_local = type in local or (type, point) == (b"overlay", b"/")
            if is_local and (writable or device in self._known):
                self._known.setdefault(device, FileSystem(device, point)).type = type
                points.setdefault(device, []).append(point)
        for device, system in self._known.items():
            system.points = points.get(device, [])
            if not system.points and not system.descriptor:
                system.type = b""  # Its number may go to another.
            system.reachable = system.reachable or any(_may_enter(system, p, at_start) for p in system.points)

    def _refresh(self) -> None:
        if self._kinds.refresh():
            self._read_table(at_start=False)

    def all(self) -> list[FileSystem]:
        with self._lock:
            self._refresh()
            return list(self._known.values())

    def _watch(self, device: int, source: bytes, path: bytes) -> FileSystem | None:
        """`source` leads to a file on it, and `path` is a name there."""
        self._refresh()
        system = self._known.get(device)
        if system and system.descriptor:
            return system
        magic = self._kinds.magic(device, source)
        if magic in _NOTHING_TO_FLUSH:
            return None
        system = self._known.setdefault(device, FileSystem(device, os.path.dirname(path)))
        system.written_at = path
        system.descriptor = system.open_near(path)
        local = system.type not in (b"", b"fuseblk") or magic in filesystems.DISKS
        # An overlay passes syncfs on to its disk, but not that disk's errors back.
        system.needs_fsync = not local or magic == filesystems.OVERLAY
        # NFS commits a file when it is closed.
        if not local and magic not in (filesystems.OVERLAY, filesystems.NFS) and system.closed_files is None:
            system.closed_files = set()
        return system

    def will_change(self, path: bytes, new_path: bytes = b"") -> None:
        """Call it before the job opens a file for writing, or makes, removes or renames the name.

        The path leads through no symbolic link. If it is one, the link itself is meant.
        """
        existing = os.path.dirname(path) if os.path.islink(path) else path
        while not os.path.exists(existing) and existing != os.path.dirname(existing):
            existing = os.path.dirname(existing)
        with self._lock, suppress(OSError):
            found = os.stat(existing)
            if found.st_rdev or not _may_change(existing, found):
                return
            if not (system := self._watch(found.st_dev, existing, path)):
                return
            system.watched = system.watched or not system.written
            system.note_write()
            if (names := system.closed_files) is not None:
                if new_path and existing == path and stat.S_ISDIR(found.st_mode):
                    names.update([new_path + n[len(path) :] for n in names if n.startswith(path + b"/")])
                for name in filter(None, (path, new_path)):
                    names.update((name, os.path.dirname(name)))

    def is_writing(self, device: int, source: bytes, path: bytes) -> FileSystem | None:
        """For a file that the job is seen to write to, or its working directory with a slash added."""
        with self._lock:
            if system := self._watch(device, source, path):
                system.note_write()
                if system.closed_files is not None:
                    system.closed_files.update((path, os.path.dirname(path)))
        if system and system.closed_files is not None and not self.hears_of_every_change:
            self._job.warn_once(
                f"the file system of {shown(path)} can only be flushed file by file, and wpp does not see "
                "every file that the job opens. One that it has closed without fsync may not survive a "
                "crash of the server; --track intercept sees them all.",
                f"closed files on {device}",
            )
        return system

    def take_closed_files(self, system: FileSystem) -> set[bytes]:
        with self._lock:
            names = system.closed_files
            if names:
                system.closed_files = set()
            return names or set()

    def put_back_closed_files(self, system: FileSystem, names: set[bytes]) -> None:
        with self._lock:
            system.closed_files = names | (system.closed_files or set())

    def sync_written(self) -> None:
        """For when the job has ended."""
        for system in self.all():
            if self.concerns_job(system) and (descriptor := system.descriptor or system.open_mount_point()):
                system.sync(descriptor.fd)
                if system.error:
                    self._job.warn_once(f"{system.error}, so the job's files may lack what it has written.")

    def concerns_job(self, system: FileSystem) -> bool:
        return system.written or (system.reachable and not self.hears_of_every_change)

    def errors(self) -> Iterator[str]:
        for system in self.all():
            if system.error and self.concerns_job(system):
                yield (
                    f"{system.error}, so the job's files may lack what it has written. Check them, or go "
                    "back to an earlier generation. To save it all the same, first create "
                    f"{shown(os.path.join(self._job.store, IGNORE_ERRORS))}"
                )

    def check(self) -> None:
        if message := next(self.errors(), None):
            try:
                os.unlink(os.path.join(self._job.store, IGNORE_ERRORS))
            except OSError:
                raise SaveFailed(message) from None
        for system in self.all():
            if message or not self.concerns_job(system):
                system.error = ""

    def forget_unmounted(self, system: FileSystem) -> None:
        with self._lock:
            if not (system.points or system.written or system.permanent or system.error):
                self._known.pop(system.device, None)

    def let_go_of_idle(self, looked: float) -> None:
        """Call it after a look at the job's files, which began at that time."""
        for system in self.all():
            idle = system.written and looked > system.last_write + _IDLE
            if idle and system.descriptor and not (system.permanent or system.flushing or system.error):
                system.flushing = True
                Aside(partial(self._let_go, system, system.descriptor, system.last_write))

    def _let_go(self, system: FileSystem, descriptor: Descriptor, last_write: float) -> None:
        try:
            if self._has_file_open(system):
                system.note_write()
                return
            # The names stay listed until they are flushed, for a save that begins meanwhile.
            for name in list(system.closed_files or ()):
                system.sync_by_name(name)
            system.sync(descriptor.fd)
            with self._lock:
                if system.last_write == last_write and not system.error:
                    system.descriptor = system.closed_files = None
                    system.written = system.watched = False
        finally:
            system.flushing = False

    def _has_file_open(self, system: FileSystem) -> bool:
        """A look at a job with very many descriptors may have gone by an old list of them."""
        for tids in procfs.descendants(self._job.init).values():
            with suppress(OSError, IndexError), os.scandir(f"/proc/{tids[0]}/fd") as links:
                for link in links:
                    with suppress(OSError):
                        writes = link.stat(follow_symlinks=False).st_mode & stat.S_IWUSR
                        if writes and link.stat().st_dev == system.device:
                            return True
        return False


def _writes_to_file(fd: int) -> bool:
    return stat.S_ISREG(os.fstat(fd).st_mode) and bool(fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE)


def _may_change(path: bytes, found: os.stat_result) -> bool:
    """A call that is going to be denied is no write."""
    if os.geteuid() in (0, found.st_uid) or os.access(path, os.W_OK):
        return True
    return os.access(parent := os.path.dirname(path), os.W_OK) and os.stat(parent).st_dev == found.st_dev


def _may_enter(system: FileSystem, point: bytes, at_start: bool) -> bool:
    try:
        found = os.stat(point)
    except OSError as error:
        # A mount that has appeared since may have been open to the job before it was covered.
        return not at_start and not isinstance(error, PermissionError)
    if not system.is_device(found.st_dev):
        return not at_start
    needed = os.X_OK if stat.S_ISDIR(found.st_mode) else os.W_OK
    return found.st_uid == os.geteuid() or os.access(point, needed)
