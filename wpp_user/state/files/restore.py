"""Finds or makes each of the job's files at a restore, and opens it."""

from __future__ import annotations

import fcntl
import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from msgspec.structs import replace

from wpp_user.errors import RestoreFailed
from wpp_user.firmware import Region
from wpp_user.linux.fds import closing, identity, through
from wpp_user.state.context import Blank, Restoring
from wpp_user.state.files import record, remake
from wpp_user.state.files.contents import Library, has_settled
from wpp_user.state.files.departed import TASK, short_lived
from wpp_user.state.files.disks import Disks
from wpp_user.state.files.handles import Handles
from wpp_user.state.files.inodes import birth, version
from wpp_user.state.files.paths import Place, few_capabilities, look_up, take_from_init
from wpp_user.state.files.record import File, Files, split_id
from wpp_user.state.files.rewind import Rewinds
from wpp_user.state.files.sysv import objects
from wpp_user.state.files.sysv.ids import Ids
from wpp_user.state.files.sysv.segments_restore import SegmentRestore, described
from wpp_user.state.files.temporary import Temporaries
from wpp_user.state.files.verdicts import Action, Verdict, judge, judge_missing, judge_unusable

# What open() takes and the description keeps. The rest would create or truncate, or is set later.
_KEPT_FLAGS = os.O_ACCMODE | os.O_APPEND | os.O_SYNC | os.O_DIRECTORY | os.O_PATH


class _Current:
    """Leads the kinds of descriptor to the restore's FileRestore."""

    files: FileRestore

    def __init__(self, restoring: Restoring) -> None:
        pass


def _is_about_job(file: File) -> bool:
    """Whether it exists only once the job's processes and namespaces do."""
    parts = file.path.split(b"/")
    return file.kind == "kernel" and (
        bool(parts[0]) or (parts[1] == b"proc" and b"".join(parts[2:3]).isdigit())
    )


class FileRestore:
    def __init__(self, restoring: Restoring, record: Files) -> None:
        self.record = record
        self._restoring = restoring
        self._segments = SegmentRestore(restoring)
        self._segment_files = [file for file in record.files if file.kind == "sysv"]
        self._ids = Ids(restoring, [*map(described, self._segment_files), *record.ipc])
        self._verdicts: dict[int, tuple[object, Verdict]] = {}
        self._rewinds = Rewinds(restoring.job)
        self.going_back: dict[bytes, Action] = {}  # As `obstacles` found it.
        self._handles: dict[int, int] = {}
        self._made: dict[int, File] = {}  # The nameless files.
        # The description that memfd_create gave. Unlike later ones, it does not keep the file from running.
        self._first_descriptions: dict[int, int] = {}
        self._given: set[int] = set()
        self._opened: dict[int, int] = {}
        self._root = b""
        restoring.part(_Current).files = self

    @staticmethod
    def of(restoring: Restoring) -> FileRestore:
        return restoring.part(_Current).files

    def obstacles(self) -> Iterator[str]:
        is_planned = self._restoring.is_planned
        for index, file in enumerate(self.record.files):
            if file.kind in ("named", "kernel") and not _is_about_job(file) and not is_planned(file.path):
                place, verdict = self._judge(index, file)
                if place:
                    os.close(place.handle)
                if verdict.action in (Action.CUT, Action.REWIND, Action.CREATE):
                    self.going_back[file.path] = verdict.action
                if verdict.action is Action.REFUSE:
                    yield verdict.message
        self._restoring.planned |= {path for path, how in self.going_back.items() if how is Action.CREATE}
        yield from self._ids.obstacles()

    def _judge(self, index: int, file: File) -> tuple[Place | None, Verdict]:
        try:
            place = look_up(self._root, file.path, stat.S_ISLNK(file.mode))
        except (FileNotFoundError, NotADirectoryError):
            return None, judge_missing(self._restoring, file)
        except OSError as error:
            return None, judge_unusable(file, f"cannot be reached: {error.strerror}")
        # Comparing is slow, so it is not done again for a file that is as the search for obstacles found it.
        state = identity(place.stat), version(place.stat), place.direct
        if index not in self._verdicts or self._verdicts[index][0] != state:
            with _naming(file):
                self._verdicts[index] = state, judge(self._restoring, file, place)
        return place, self._verdicts[index][1]

    @contextmanager
    def look(self, id: int) -> Iterator[Place | None]:
        """What is at the file's path now, for the search for obstacles."""
        file, place = self.record.file(id), None
        if file.kind == "named":
            with suppress(OSError):
                place = look_up(b"", file.path)
        try:
            yield place
        finally:
            if place:
                os.close(place.handle)

    def prepare(self) -> None:
        restoring = self._restoring
        # A working directory on a mount of another namespace would have no path.
        self._root = b"/proc/%d/root" % restoring.init.pid
        self._ids.prepare()
        for file in self._segment_files:
            self._segments.prepare(file, self._ids.survivor(described(file)))
        restoring.last_steps += [self._finish, self._rewinds]
        # Directories first, so that a missing one is not made in passing for a file in it.
        order = sorted(enumerate(self.record.files), key=lambda item: (item[1].kind != "named", item[1].path))
        for index, file in order:
            if file.kind != "sysv" and not _is_about_job(file):
                with _naming(file):
                    if not (file.closed and self._provide_closed(index, file)):
                        self._provide_held(index, file)

    def _provide_held(self, index: int, file: File) -> None:
        handle = self._handles[index] = self._provide(index, file)
        if file.kind == "named" and file.uses & record.CHANGES:
            self._restoring.job.part(Disks).will_change(file.path)
        if file.temporary and index not in self._made:
            self._complete_temporary(file, handle, remake.Maker(self._restoring, self._root))
            if file.uses & record.UPDATES and os.fstat(handle).st_ino != file.inode:
                warning = (
                    f"{file} is back under another inode number. A library that knows its open files by "
                    "number, as HDF5 and SQLite do, may take another file for it."
                )
                self._restoring.last_steps.append(partial(self._restoring.job.warn, warning))

    def _provide_closed(self, index: int, file: File) -> bool:
        """The usual cases keep no descriptor: there may be more such files than this process can open."""
        with ExitStack() as scope:
            place, verdict = self._judge(index, file)
            handle = scope.enter_context(closing(place.handle)) if place else -1
            if verdict.message or verdict.action not in (Action.USE, Action.CREATE):
                return False
            maker = remake.Maker(self._restoring, self._root, scope)
            if verdict.action is Action.CREATE:
                handle = scope.enter_context(closing(maker.named(file)))
            if verdict.unchanged and file.contents.space:
                self._remember(file, handle, found := os.fstat(handle), has_settled(found))
            self._complete_temporary(file, handle, maker)
        return True

    def _complete_temporary(self, file: File, handle: int, maker: remake.Maker) -> None:
        restoring, found = self._restoring, os.fstat(handle)
        maker.other_names(file, handle)
        for path in (file.path, *file.links):
            restoring.job.part(Temporaries).note(path)
        is_new = (found.st_ino, birth(through(handle))) != (file.inode, file.born)
        if stat.S_ISDIR(file.mode) and is_new and os.geteuid() in (0, found.st_uid):
            remake.set_attributes(file, handle)
            if file.mode & stat.S_IRWXU != stat.S_IRWXU:
                # Its files are still to be made.
                os.chmod(through(handle), stat.S_IMODE(file.mode) | stat.S_IRWXU)
                kept = restoring.closing(os.dup(handle))
                restoring.last_steps.append(partial(remake.set_attributes, file, kept))

    def fill_ipc_objects(self) -> None:
        """Once the job's processes exist: some of a semaphore's state is theirs."""
        for saved in self.record.ipc:
            objects.restore(self._restoring, saved, self._ids.survivor(saved))

    def _provide(self, index: int, file: File) -> int:
        restoring, maker = self._restoring, remake.Maker(self._restoring, self._root)
        if file.kind not in ("named", "kernel"):
            make = {"deleted": maker.nameless, "memfd": maker.memfd, "anonymous": maker.anonymous}[file.kind]
            return self._adopt(index, file, make(file))
        place, verdict = self._judge(index, file)
        handle = restoring.closing(place.handle) if place else -1
        if verdict.action is Action.REFUSE:
            raise RestoreFailed(verdict.message)
        if verdict.message:
            restoring.last_steps.append(lambda: restoring.job.warn(verdict.message))
        if verdict.action is Action.STAND_IN:
            return self._adopt(index, file, maker.memfd(file) if _only_reads(file) else maker.nameless(file))
        if verdict.action is Action.CREATE:
            handle = restoring.closing(maker.named(file))
        elif verdict.action is not Action.USE:
            saved = restoring.closing(maker.memfd(file)) if verdict.action is Action.REWIND else None
            self._rewinds.plan(file, handle, saved)
        if verdict.unchanged and file.is_regular:
            found = place.stat if place else os.fstat(handle)
            same = version(found) == (file.size, file.modified, file.changed)
            exact = bool(file.contents.space) or file.contents.digest is not None
            if same or exact:
                self._remember(file, handle, found, has_settled(found))
        return handle

    def _adopt(self, index: int, file: File, fd: int) -> int:
        """Takes over a nameless file. One that is open for writing could not be the job's program."""
        with closing(fd):
            handle = self._restoring.closing(os.open(through(fd), os.O_PATH))
            if file.kind == "memfd":
                self._first_descriptions[index] = self._restoring.closing(os.dup(fd))
        self._made[index] = file
        if _stays_accessible(file):
            remake.set_attributes(file, handle)
        return handle

    def _remember(self, file: File, handle: int, found: os.stat_result, settled: bool) -> None:
        """Spares the next save the copying."""
        job = self._restoring.job
        job.part(Library).remember(found, birth(through(handle)), replace(file.contents, settled=settled))
        if file.uses & record.MAPS:
            job.part(Handles).adopt(handle)

    def _finish(self) -> None:
        for index, file in self._made.items():
            handle = self._handles[index]
            with _naming(file):
                if not _stays_accessible(file):
                    remake.set_attributes(file, handle)
                if file.kind == "memfd":
                    remake.seal(file, self._first_descriptions[index])
            if file.contents.space:
                self._remember(file, handle, os.fstat(handle), not file.uses & record.CHANGES)

    def open(self, id: int) -> int:
        """A descriptor to map the file, make it the program or go into it. The cleanup closes it."""
        if id not in self._opened:
            (index, may_write), file = split_id(id), self.record.file(id)
            if may_write and index in self._first_descriptions:
                return self._first_descriptions[index]
            flags = os.O_PATH if not file.is_regular else os.O_RDWR if may_write else os.O_RDONLY
            with _naming(file):
                self._opened[id] = self._restoring.closing(self._reopen(index, file, flags))
        return self._opened[id]

    def attach(self, id: int, blank: Blank, region: Region) -> bool:
        """Queues the calls for a region that mmap cannot make. Returns False for any other."""
        file = self.record.file(id)
        if file.kind == "sysv":
            self._segments.attach(file, split_id(id)[1], blank, region)
        return file.kind == "sysv"

    def new_description(self, id: int, flags: int, path: bytes = b"") -> int:
        """Opens the file as the job had it open: by `path`, if that is still a name of it."""
        (index, _), file = split_id(id), self.record.file(id)
        if flags & os.O_TMPFILE == os.O_TMPFILE:
            flags &= ~os.O_TMPFILE
        plain = flags & _KEPT_FLAGS & ~os.O_APPEND == os.O_RDWR
        if plain and index in self._first_descriptions and index not in self._given:
            self._given.add(index)
            return os.dup(self._first_descriptions[index])
        with _naming(file):
            if file.kind == "named" and stat.S_ISSOCK(file.mode):
                # Binding the job's socket has put a new file there.
                return look_up(self._root, path or file.path, True).handle
            if file.kind == "named" and index not in self._made and (path or flags & os.O_NOFOLLOW):
                with suppress(OSError):
                    return self._open_by_name(path or file.path, self._handles[index], flags)
            return self._reopen(index, file, flags & _KEPT_FLAGS)

    def _open_by_name(self, path: bytes, handle: int, flags: int) -> int:
        parent, name = os.path.split(path)
        wanted = os.fstat(handle)
        with closing(look_up(self._root, parent).handle) as directory:
            if os.path.samestat(os.lstat(name, dir_fd=directory), wanted):
                fd = _open(name, flags & (_KEPT_FLAGS | os.O_NOFOLLOW), directory)
                if os.path.samestat(os.fstat(fd), wanted):
                    return fd
                os.close(fd)
        raise FileNotFoundError

    def _reopen(self, index: int, file: File, flags: int) -> int:
        if file.departed and (task := TASK.match(file.path)):
            with short_lived(self._restoring, id=int(task[1])) as (inner, _):
                own = re.sub(rb"\d+", b"%d" % inner, task[0]) + file.path[task.end() :]
                return self._reopen(index, replace(file, path=own, departed=False), flags)
        if index in self._handles:
            path = through(self._handles[index])
        elif file.path.startswith(b"/"):
            path = self._root + file.path
            flags |= os.O_NOFOLLOW if stat.S_ISLNK(file.mode) else 0
        else:
            path = b"/proc/%d/ns/%s" % (self._restoring.init.pid, file.path.partition(b":")[0])
        if file.kind == "kernel" and file.user and os.geteuid() == 0:
            # If this fails, the job opened it before it gave up its rights.
            with suppress(PermissionError), few_capabilities():
                return _open(path, flags)
        try:
            return _open(path, flags)
        except PermissionError:
            if file.kind != "named" or os.geteuid() == 0 or not self._restoring.job.isolated:
                raise
        fd = take_from_init(self._restoring, file.path, flags | os.O_NONBLOCK | os.O_NOCTTY)
        if not os.path.samestat(os.fstat(fd), os.stat(path)):
            os.close(fd)
            raise RestoreFailed(f"{file} was replaced during the restore. Try again.")
        return _blocking(fd, flags)


def _stays_accessible(file: File) -> bool:
    """If not, its mode is set last, though the job's inotify watches then see that."""
    return os.geteuid() == 0 or file.mode & 0o600 == 0o600


def _only_reads(file: File) -> bool:
    return file.is_regular and not file.uses & record.CHANGES


def _open(path: bytes, flags: int, directory: int | None = None) -> int:
    """Does not wait for the holder of a lease."""
    return _blocking(os.open(path, flags | os.O_NONBLOCK | os.O_NOCTTY, dir_fd=directory), flags)


def _blocking(fd: int, flags: int) -> int:
    if not flags & os.O_PATH:
        fcntl.fcntl(fd, fcntl.F_SETFL, flags & os.O_APPEND)
    return fd


@contextmanager
def _naming(file: File) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RestoreFailed(f"cannot bring back {file}: {error.strerror or error}.") from None
