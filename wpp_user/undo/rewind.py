"""Undoes the steps of a plan, newest first.

Each step looks at what is there, since its call may never have happened. Steps on unrelated paths can be
undone twice with the same result. Before one that depends on those before it, the files are flushed and the
progress is logged, so a rewind that is cut short goes on from there.
"""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from wpp_user.errors import RestoreFailed
from wpp_user.linux.fds import closing, through
from wpp_user.linux.file_calls import RENAME_EXCHANGE
from wpp_user.linux.syscalls import syscall
from wpp_user.state.files.extents import without
from wpp_user.text import shown
from wpp_user.undo import entries
from wpp_user.undo.entries import (
    CONTENTS,
    LENGTH,
    AnyStep,
    Changed,
    Copy,
    Created,
    Moved,
    Node,
    Removed,
    User,
)
from wpp_user.undo.history import Writer
from wpp_user.undo.lookup import is_below, with_ancestors
from wpp_user.undo.nodes import set_attributes
from wpp_user.undo.places import is_node
from wpp_user.undo.plan import Plan
from wpp_user.undo.record import Key
from wpp_user.undo.rights import acting_as, directory_of, opened_up
from wpp_user.undo.saved import open_copy
from wpp_user.undo.set_aside import SetAside

_READ_AND_WRITE = stat.S_IRUSR | stat.S_IWUSR


class _Batch:
    """The paths of the steps that have been undone since the progress was last logged."""

    def __init__(self) -> None:
        self._paths: set[bytes] = set()
        self._ancestors: set[bytes] = set()
        self._moved: set[bytes] = set()

    def admits(self, step: AnyStep) -> bool:
        paths = [step.path, *filter(None, [getattr(step, "to", b""), getattr(step, "twin", b"")])]
        ancestors = {name for path in paths for name in with_ancestors(path)}
        is_move = isinstance(step, Moved)
        # What has taken a directory's place stands in the way of what was in it.
        is_container = is_move or (isinstance(step, Removed) and not stat.S_ISDIR(step.node.mode))
        if (
            not self._paths.isdisjoint(paths)
            or not self._moved.isdisjoint(ancestors)
            or (is_container and not self._ancestors.isdisjoint(paths))
            or (is_move and not self._paths.isdisjoint(ancestors))
        ):
            return False
        self._paths.update(paths)
        self._ancestors |= ancestors
        self._moved.update(paths * is_move)
        return True


class Rewind:
    def __init__(self, plan: Plan, history: Writer, before_making: Callable[[bytes], object]) -> None:
        self._plan, self._history, self._before_making = plan, history, before_making
        self.set_aside = SetAside(os.path.dirname(history.path))
        self.shared: list[bytes] = []  # New directories that stay, for the files of others in them.
        self._file_systems: dict[int, int] = {}

    def run(self) -> None:
        plan, log = self._plan, self._history.log
        assert log
        lasting = [key[0] for key, step in plan.steps if not (isinstance(step, Changed) and step.stream)]
        self._history.append(entries.Rewinding(min(lasting, default=log.number)))
        log.sync()
        batch, done = _Batch(), (log.number + 1, 0)
        try:
            for key, step in reversed(plan.steps):
                if not batch.admits(step):
                    self._log_progress(done, last=False)
                    batch = _Batch()
                    batch.admits(step)
                with _naming(step.path):
                    self._undo(step)
                done = key
            self._log_progress((plan.record.first, 0), last=True)
        finally:
            for fd in self._file_systems.values():
                os.close(fd)

    def _log_progress(self, done: Key, *, last: bool) -> None:
        for fd in self._file_systems.values():
            syscall("syncfs", fd)
        self._history.append(entries.Undone(*done, last))
        assert self._history.log
        self._history.log.sync()

    @contextmanager
    def _at(
        self, path: bytes, user: User | None, *, make: bool = False, change: bool = True
    ) -> Iterator[tuple[int, bytes] | None]:
        """The directory of a path, and the name in it."""
        with directory_of(path, user, make=make, change=change) as directory:
            if directory is not None and (device := os.fstat(directory).st_dev) not in self._file_systems:
                with opened_up(directory, None, stat.S_IRUSR), suppress(PermissionError):
                    self._file_systems[device] = os.open(through(directory), os.O_RDONLY)
            yield None if directory is None else (directory, os.path.basename(path))

    def _undo(self, step: AnyStep) -> None:
        if isinstance(step, Created):
            with self._at(step.path, step.user) as place:
                if place and not self._clear(step, *place, spare=step.link_to):
                    self.shared.append(step.path)
        elif isinstance(step, Removed):
            self._bring_back(step)
        elif isinstance(step, Moved):
            self._move_back(step)
        else:
            self._change_back(step)

    def _clear(self, step: AnyStep, directory: int, name: bytes, spare: int = 0) -> bool:
        """Frees the name, unless it is a directory with something in it. The inode `spare` needs no copy."""
        try:
            handle = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)
        except FileNotFoundError:
            return True
        with closing(handle):
            found = os.fstat(handle)
            if stat.S_ISDIR(found.st_mode):
                return _remove_directory(step.user, directory, name)
            # Root would move what the user could not remove; and another name would go on sharing it.
            alone = found.st_nlink == 1 and (not step.user or found.st_uid == step.user.uid)
            if stat.S_ISREG(found.st_mode) or stat.S_ISLNK(found.st_mode):
                if (
                    alone
                    and _may_change(step.user, directory)
                    and self.set_aside.move(step.path, directory, name, found)
                ):
                    return True
                if stat.S_ISLNK(found.st_mode):
                    self.set_aside.copy_link(step.path, os.readlink(name, dir_fd=directory))
                elif found.st_ino != spare or found.st_nlink == 1:
                    with opened_up(handle, None, stat.S_IRUSR):
                        self.set_aside.copy_whole(step.path, handle)
                self.set_aside.sync()
        with acting_as(step.user):
            os.unlink(name, dir_fd=directory)
        return True

    def _bring_back(self, step: Removed) -> None:
        node, user = step.node, step.user
        if step.temporary and step.twin and not os.path.lexists(step.twin):
            return  # A reboot has removed it.
        with self._at(step.path, user, make=True) as place:
            assert place
            directory, name = place
            found = _lstat(directory, name)
            if found and stat.S_ISDIR(node.mode) and stat.S_ISDIR(found.st_mode):
                self._set_attributes(directory, name, node, user)
                return
            if found and is_node(through(directory) + b"/" + name, found, node) and (node.born or step.kept):
                return
            if not self._clear(step, directory, name):
                raise OSError(errno.ENOTEMPTY, "a directory with another program's files is in its place")
            if step.kept:
                if not _may_change(user, directory):
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
                self._link_kept(step, directory, name)
            elif step.twin:
                with self._at(step.twin, user, change=False) as twin, acting_as(user):
                    if not twin:
                        raise FileNotFoundError(errno.ENOENT, f"its other name {shown(step.twin)} is gone")
                    os.link(twin[1], name, src_dir_fd=twin[0], dst_dir_fd=directory, follow_symlinks=False)
            else:
                self._make(step.path, directory, name, node, step.copy, user)

    def _link_kept(self, step: Removed, directory: int, name: bytes) -> None:
        kept = self._history.file(step.kept)
        try:
            os.link(kept, name, dst_dir_fd=directory, follow_symlinks=False)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            # The store has moved to another file system.
            copy = Copy(layers=[entries.Layer(step.kept, size := os.stat(kept).st_size, None)])
            step.node.size = size
            self._make(step.path, directory, name, step.node, copy, step.user)

    def _make(
        self, path: bytes, directory: int, name: bytes, node: Node, copy: Copy | None, user: User | None
    ) -> None:
        self._before_making(path)
        with acting_as(user):
            if stat.S_ISDIR(node.mode):
                os.mkdir(name, 0o700, dir_fd=directory)
            elif stat.S_ISLNK(node.mode):
                os.symlink(node.target, name, dir_fd=directory)
            elif not stat.S_ISREG(node.mode):
                os.mknod(name, stat.S_IFMT(node.mode) | 0o600, node.device, dir_fd=directory)
            else:
                fd = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=directory)
        if stat.S_ISREG(node.mode):
            with closing(fd):
                self._put_bytes(path, fd, node.size, copy or Copy())
        self._set_attributes(directory, name, node, user)

    @staticmethod
    def _set_attributes(directory: int, name: bytes, node: Node, user: User | None) -> None:
        with acting_as(user), closing(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)) as handle:
            set_attributes(handle, node)

    def _move_back(self, step: Moved) -> None:
        with ExitStack() as scope:
            if not (to := scope.enter_context(self._at(step.to, step.user))) or not (moved := _lstat(*to)):
                return
            origin = scope.enter_context(self._at(step.path, step.user, make=True))
            assert origin
            there = _lstat(*origin)
            if there and (there.st_ino == step.inode or moved.st_ino == step.exchanged_for):
                return
            # Where inode numbers have changed, only an empty place shows that the move has happened.
            if (
                there
                and not step.exchanged_for
                and (moved.st_ino != step.inode or not self._clear(step, *origin))
            ):
                return
            if stat.S_ISDIR(moved.st_mode):
                handle = scope.enter_context(closing(os.open(to[1], os.O_PATH | os.O_NOFOLLOW, dir_fd=to[0])))
                scope.enter_context(opened_up(handle, step.user, stat.S_IWUSR))
            with acting_as(step.user):
                if there and step.exchanged_for:
                    syscall("renameat2", to[0], to[1] + b"\0", origin[0], origin[1] + b"\0", RENAME_EXCHANGE)
                else:
                    os.rename(to[1], origin[1], src_dir_fd=to[0], dst_dir_fd=origin[0])

    def _change_back(self, step: Changed) -> None:
        node, user = step.node, step.user
        is_kept = is_below(step.path, self._history.path)
        missing = not os.path.lexists(step.path) and step.copy is not None and not is_kept
        with self._at(step.path, None if step.held else user, make=missing, change=missing) as place:
            if not place or not (found := _lstat(*place)):
                if place and missing and step.copy:
                    self._make(step.path, *place, node, step.copy, user)
                return
            if stat.S_IFMT(found.st_mode) != stat.S_IFMT(node.mode):
                return
            with closing(os.open(place[1], os.O_PATH | os.O_NOFOLLOW, dir_fd=place[0])) as handle:
                if is_node(through(handle), os.fstat(handle), node, follow=True):
                    # The job had it open, perhaps since before it gave up its rights.
                    user = None if step.held else user
                elif self._may_be_planted(step, found):
                    raise OSError(errno.EMLINK, "it has been replaced by a link to another file")
                if step.level >= LENGTH:
                    self._rewrite(step, handle, user)
                with acting_as(user):
                    set_attributes(handle, node)

    def _may_be_planted(self, step: Changed, found: os.stat_result) -> bool:
        """Root must not write through a hard link that another user has put in a file's place."""
        is_linked = stat.S_ISREG(found.st_mode) and found.st_nlink > 1
        is_explained = self._plan.is_copy or step.path in self._plan.names
        return is_linked and not is_explained and not step.user and os.geteuid() == 0

    def _rewrite(self, step: Changed, handle: int, user: User | None) -> None:
        with opened_up(handle, user, _READ_AND_WRITE), acting_as(user):
            fd = os.open(through(handle), os.O_RDWR | os.O_NONBLOCK)
        with closing(fd):
            if step.level == CONTENTS and step.copy:
                self._put_bytes(step.path, fd, step.node.size, step.copy)
            elif os.fstat(fd).st_size > step.node.size:
                self._cut(step.path, fd, step.node.size)

    def _cut(self, path: bytes, fd: int, size: int) -> None:
        self.set_aside.copy_tail(path, fd, size)
        self.set_aside.sync()
        os.ftruncate(fd, size)
        os.fsync(fd)

    def _put_bytes(self, path: bytes, fd: int, size: int, copy: Copy) -> None:
        """In place, so that the file keeps its inode and its other names."""
        assert self._plan.load
        length = os.fstat(fd).st_size
        with open_copy(self._history, copy, size, self._plan.load) as saved:
            parts = [(offset, offset + len(data)) for offset, data in saved.differences(fd)]
            if not parts and length > size:
                self._cut(path, fd, size)
                return
            if length and (without(sorted(parts), [(length, 2**63)]) or length > size):
                self.set_aside.copy_parts(path, fd, [*parts, (size, length)])
                self.set_aside.sync()
            if length != size:
                os.ftruncate(fd, size)
            for offset, data in saved.differences(fd) if parts else ():
                done = 0
                while done < len(data):
                    done += os.pwrite(fd, data[done:], offset + done)
        # A file server may not hear of syncfs.
        if not os.major(os.fstat(fd).st_dev):
            os.fsync(fd)


def _lstat(directory: int, name: bytes) -> os.stat_result | None:
    try:
        return os.lstat(name, dir_fd=directory)
    except FileNotFoundError:
        return None


def _may_change(user: User | None, directory: int) -> bool:
    with acting_as(user):
        return not user or os.access(through(directory), os.W_OK | os.X_OK, effective_ids=True)


def _remove_directory(user: User | None, directory: int, name: bytes) -> bool:
    try:
        with acting_as(user):
            os.rmdir(name, dir_fd=directory)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        return False
    return True


@contextmanager
def _naming(path: bytes) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RestoreFailed(
            f"cannot take {shown(path)} back to the save: {error.strerror}. Mend that and try again; "
            "the rewind then goes on where it stopped."
        ) from None
