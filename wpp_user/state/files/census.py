"""Gathers the job's files, each once, with all the ways in which it uses them. For a save or a survey."""

from __future__ import annotations

import fcntl
import mmap
import os
import stat
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from wpp_user.errors import Unsupported
from wpp_user.linux import procfs
from wpp_user.linux.fds import DELETED, closing, through
from wpp_user.linux.mounts import device_number
from wpp_user.state.context import Job, Process
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.files import filesystems, record
from wpp_user.state.files.departed import TASK
from wpp_user.state.files.filesystems import FileSystems, shared_memory_device
from wpp_user.state.files.handles import Handles, MappedKey, OtherNames, leads_to, map_file
from wpp_user.state.files.inodes import open_to_read
from wpp_user.state.files.kept_links import KeptLinks
from wpp_user.state.files.record import FileKind, file_id
from wpp_user.state.files.temporary import Temporaries
from wpp_user.text import shown

_ZERO = os.makedev(1, 5)
_HUGE_ANONYMOUS = b"/anon_hugepage" + DELETED
_MEMFD = b"/memfd:"
_SEAL_FUTURE_WRITE = 0x10
_SPECIAL = {
    b"/[aio]" + DELETED: "an asynchronous I/O ring",
    b"/secretmem" + DELETED: "secret memory",
    b"anon_inode:[io_uring]": "an io_uring",
}

_STATELESS = {
    os.makedev(1, minor): b"/dev/" + name
    for minor, name in {3: b"null", 5: b"zero", 7: b"full", 8: b"random", 9: b"urandom"}.items()
}

# Device, inode number, and whether that is a System V ID, which another object may have for its number.
InodeKey = tuple[int, int, bool]


class Seen:
    """One file. Without a `source` there is no `stat`, and it can be read only where the job maps it."""

    def __init__(self, index: int, key: InodeKey, link: bytes, process: Process) -> None:
        self.index, self.key, self.link = index, key, link
        self.device, self.inode, _ = key
        self.named = False  # Whether `link` leads to it.
        self.source = b""  # A path under /proc that does.
        self.stat: os.stat_result | None = None
        self.entered = False  # Whether it is a working directory.
        self.departed = False  # Whether it is under /proc, and its process has ended.
        self.magic = 0
        self.uses = 0
        self.holders = {process: None}
        self.mappings: list[tuple[Process, procfs.Mapping]] = []
        self.descriptions: list[Found] = []
        self.temporary_names: list[bytes] = []  # Those that the job has made where a reboot may remove them.
        self.has_socket = False  # Whether it is a directory with such a name of a socket in it.

    @property
    def kind(self) -> FileKind:
        if self.magic in filesystems.MADE_UP:
            return "kernel"
        if self.named:
            return "named"
        if self.device != shared_memory_device() and self.magic != filesystems.HUGE_PAGES:
            return "deleted"
        if self.link.startswith(b"/SYSV"):
            return "sysv"
        return "memfd" if self.link.startswith(_MEMFD) else "anonymous"

    @property
    def path(self) -> bytes:
        return self.link if self.named else self.link.removesuffix(DELETED).removeprefix(_MEMFD)

    @property
    def in_memory(self) -> bool:
        return self.magic in filesystems.IN_MEMORY

    def is_leased(self) -> bool:
        """Opening a file on which the job has a write lease would send it a signal."""
        infos = (procfs.read(found.directory, f"fdinfo/{found.entry}") for found in self.descriptions)
        return any(b" LEASE " in info for info in infos)

    @contextmanager
    def reading(self, frozen: bool) -> Iterator[int]:
        """A description of our own if possible, else one of the frozen job's."""
        try:
            if self.is_leased():
                raise PermissionError(0, "the job has a lease on it")
            fd = open_to_read(self.source)
        except PermissionError:
            readable = [found for found in self.descriptions if uses_of(found.flags) & record.READS]
            if not frozen or not readable:
                raise
            fd = os.dup(readable[0].fd)
        with closing(fd):
            yield fd

    def refuse(self, why: str) -> Unsupported:
        return Unsupported(f"{next(iter(self.holders))} uses {shown(self.link)}, {why}")


def is_stateless(found: os.stat_result) -> bool:
    return stat.S_ISCHR(found.st_mode) and found.st_rdev in _STATELESS


def uses_of(flags: int) -> int:
    access = flags & os.O_ACCMODE
    if flags & os.O_PATH or access == os.O_ACCMODE:
        return 0
    if access == os.O_RDONLY:
        return record.READS
    if access == os.O_WRONLY:
        return record.APPENDS if flags & os.O_APPEND else record.WRITES
    return record.READS | (record.APPENDS if flags & os.O_APPEND else record.UPDATES)


class Census:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.seen: list[Seen] = []
        self.file_systems = job.part(FileSystems)
        self.file_systems.refresh()
        self._handles = job.part(Handles)
        self._by_inode: dict[Hashable, Seen] = {}
        self._by_mapping: dict[MappedKey, Seen | None] = {}

    def mapped(self, process: Process, mapping: procfs.Mapping) -> int:
        """The file's ID, or 0 for what is private anonymous memory in all but name."""
        key = mapping[5:]
        if key not in self._by_mapping:
            self._by_mapping[key] = self._first_mapping(key, process, mapping)
        seen = self._by_mapping[key]
        if seen is None:
            return 0
        seen.holders[process] = None
        seen.mappings.append((process, mapping))
        seen.uses |= record.MAPS | record.RUNS if mapping.prot & mmap.PROT_EXEC else record.MAPS
        if not mapping.shared:
            return file_id(seen.index)
        may_write = bool(mapping.prot & mmap.PROT_WRITE) or _may_become_writable(seen, process, mapping)
        seen.uses |= record.SHARES | record.STORES if may_write else record.SHARES
        return file_id(seen.index, may_write)

    def _first_mapping(self, key: MappedKey, process: Process, mapping: procfs.Mapping) -> Seen | None:
        fd, link, named = self._handles.get(key, process, mapping)
        if link == _HUGE_ANONYMOUS and not mapping.shared:
            return None
        if fd < 0 or link in _SPECIAL:
            if link in _SPECIAL or not link.startswith(b"/") or _may_be_device(link):
                raise Unsupported(f"{process} has mapped {_SPECIAL.get(link) or shown(link)}")
            return self._add_unreachable(process, mapping, link)
        found = os.fstat(fd)
        if stat.S_ISCHR(found.st_mode) and found.st_rdev == _ZERO:
            return None
        magic = self.file_systems.magic(found.st_dev, through(fd))
        if not stat.S_ISREG(found.st_mode) or magic in filesystems.MADE_UP:
            raise Unsupported(f"{process} has mapped the device {shown(link)}")
        if what := _unsupported(magic, link):
            raise Unsupported(f"{process} has mapped {what}")
        return self._add(process, link, named, through(fd), found)

    def opened(self, found: Found) -> Seen:
        link, status = found.link, found.stat
        source = found.proc_path.encode()
        magic = self.file_systems.magic(status.st_dev, source)
        if what := _unsupported(magic, link):
            raise found.refuse(what)
        seen = self._add(found.process, link, leads_to(link, status), source, status)
        seen.uses |= uses_of(found.flags)
        seen.descriptions.append(found)
        seen.holders.update((process, None) for process, _ in found.holders)
        return seen

    def linked(self, process: Process, name: str) -> Seen:
        """The file behind /proc/PID/exe or cwd."""
        source = f"/proc/{process.task}/{name}".encode()
        link, found = os.readlink(source), os.stat(source)
        seen = self._add(process, link, leads_to(link, found), source, found)
        seen.entered |= name == "cwd"
        return seen

    def add_temporaries(self, process: Process) -> None:
        """Comes last. A socket's file is made again by binding it."""
        names = self.job.part(Temporaries)
        for path, found in names.existing():
            if stat.S_ISSOCK(found.st_mode):
                # Another program may have made the directory, as an earlier tmux does.
                if names.is_temporary(directory := os.path.dirname(path)):
                    self._add(process, directory, True, directory, os.lstat(directory)).has_socket = True
            elif not found.st_rdev:
                self.file_systems.magic(found.st_dev, os.path.dirname(path))
                seen = self._by_inode.get((found.st_dev, found.st_ino, False))
                (
                    seen if seen and seen.named else self._add(process, path, True, path, found)
                ).temporary_names.append(path)

    def _add(self, process: Process, link: bytes, named: bool, source: bytes, found: os.stat_result) -> Seen:
        seen = self._entry(process, found.st_dev, found.st_ino, link, named)
        if not seen.source:
            seen.source, seen.stat, seen.device = source, found, found.st_dev
            seen.key = found.st_dev, found.st_ino, seen.key[2]
            seen.magic = self.file_systems.magic(found.st_dev, source)
        if named and not seen.named:
            seen.link, seen.named = link, True
        seen.holders[process] = None
        return seen

    def _add_unreachable(self, process: Process, mapping: procfs.Mapping, link: bytes) -> Seen:
        seen = self._entry(process, device_number(mapping.device, 16), mapping.inode, link, False)
        if seen.device != shared_memory_device() and link.startswith((b"/SYSV", _MEMFD, _HUGE_ANONYMOUS)):
            seen.magic = filesystems.HUGE_PAGES
        return seen

    def _entry(self, process: Process, device: int, inode: int, link: bytes, named: bool) -> Seen:
        key = device, inode, not named and link.startswith(b"/SYSV")
        seen = self._by_inode.get(key)
        if seen is None and not named:
            # maps and stat may differ on the device.
            seen = self._by_inode.get((inode, link))
        if seen is None:
            seen = Seen(len(self.seen), key, link, process)
            self.seen.append(seen)
        self._by_inode[key] = seen
        if not named:
            self._by_inode[inode, link] = seen
        return seen

    def conclude(self, seen: Seen) -> None:
        """Once all uses are known: finds the name under which it can come back, or refuses it."""
        found = seen.stat
        if seen.kind == "kernel":
            self._check_made_up(seen)
        elif seen.named and os.path.basename(seen.link).startswith(b".nfs"):
            seen.named = False  # NFS keeps a deleted file under such a name until it is closed.
        elif not seen.named and found and found.st_nlink and is_stateless(found):
            seen.link, seen.named = _STATELESS[found.st_rdev], True  # Opened outside a container.
        elif seen.kind == "deleted" and found and found.st_nlink > len(self.job.part(KeptLinks).of(found)):
            needed = bool(seen.uses & record.CHANGES) or not stat.S_ISREG(found.st_mode)
            if name := self.job.part(OtherNames).find(
                seen.link, found, far=needed or bool(seen.descriptions)
            ):
                seen.link, seen.named = name, True
            elif needed and not (stat.S_ISDIR(found.st_mode) and seen.link.endswith(DELETED)):
                raise seen.refuse("which still exists, but under a name that cannot be found")
        elif not found and seen.uses & record.STORES and not seen.link.endswith(DELETED):
            raise seen.refuse("which cannot be reached by that name")
        # Only root can make a device node.
        if seen.kind == "deleted" and found and found.st_rdev and (os.geteuid() or not is_stateless(found)):
            raise seen.refuse("a deleted device node")

    def _check_made_up(self, seen: Seen) -> None:
        if seen.magic == filesystems.NAMESPACES:
            name = seen.link.partition(b":")[0]
            if not seen.named and os.readlink(b"/proc/%d/ns/%s" % (self.job.init, name)) != seen.link:
                raise seen.refuse("a namespace that the job is not in")
            return
        # The kernel forgets some names under /proc at once, and then calls them deleted.
        path = seen.link = seen.link.removesuffix(DELETED)
        if seen.magic == filesystems.PROC and path.startswith(b"/proc/"):
            parts = path.split(b"/")[2:]
            if parts[0].isdigit():
                if {b"fd", b"fdinfo", b"map_files"} & set(parts[:-1]):
                    raise seen.refuse("which describes a descriptor or a mapping")
                path = self.job.proc + path.removeprefix(b"/proc")
            elif parts[0] == b"pressure" and seen.uses & record.CHANGES:
                raise seen.refuse("a pressure trigger")
            else:
                seen.named = True
                return
        elif path.endswith(b".pressure") and seen.uses & record.CHANGES:
            raise seen.refuse("a pressure trigger")
        assert seen.stat
        seen.named = path == b"/proc" or leads_to(path, seen.stat)
        if not seen.named and not seen.entered and (task := TASK.match(seen.link)):
            directory = self.job.proc + task[0].removeprefix(b"/proc")
            seen.departed = seen.device == os.stat(self.job.proc).st_dev and not os.path.exists(directory)
        if not seen.named and not seen.departed:
            raise seen.refuse("which is about something that is gone or outside the job")

    def let_go(self) -> None:
        """Closes the handles of files that are no longer mapped."""
        self._handles.keep_only(set(self._by_mapping))


def _may_be_device(link: bytes) -> bool:
    """For a mapping of which only the name is known."""
    memory = link.startswith(b"/dev/shm/") or link == b"/dev/zero" + DELETED
    return link.startswith((b"/dev/", b"/sys/", b"/proc/", b"/dmabuf:")) and not memory


def _unsupported(magic: int, link: bytes) -> str | None:
    if magic == filesystems.HUGE_PAGES and not link.startswith((b"/SYSV", _MEMFD, _HUGE_ANONYMOUS)):
        return f"a file on hugetlbfs, {shown(link)}"
    if magic != filesystems.NAMESPACES and not link.startswith(b"/"):
        return shown(link)
    return filesystems.UNSUPPORTED.get(magic)


def _may_become_writable(seen: Seen, process: Process, mapping: procfs.Mapping) -> bool:
    if not os.lstat(map_file(process, mapping)).st_mode & stat.S_IWUSR:
        return False
    if seen.kind != "memfd":
        return True
    if seen.source:
        with closing(open_to_read(seen.source)) as fd:
            seals = fcntl.fcntl(fd, fcntl.F_GET_SEALS)
        if seals & fcntl.F_SEAL_WRITE or not seals & _SEAL_FUTURE_WRITE:
            return not seals & fcntl.F_SEAL_WRITE
    # Only smaps tells whether it was mapped before it was sealed.
    fields = (fields for other, fields in procfs.smaps(process.task) if other.start == mapping.start)
    return any(b"mw" in found.get("VmFlags").split() for found in fields)
