"""Makes files again from the save: nameless ones, and named ones that are gone."""

from __future__ import annotations

import errno
import fcntl
import mmap
import os
import stat
from collections.abc import Callable
from contextlib import ExitStack, suppress

from wpp_user.firmware import FileBytes
from wpp_user.linux.fds import closing, through
from wpp_user.state.context import Restoring
from wpp_user.state.files import record
from wpp_user.state.files.extents import chunks, whole_pages
from wpp_user.state.files.inode_numbers import InodeNumbers, give_name, make_unnamed
from wpp_user.state.files.paths import may_create_in, nearest_directory
from wpp_user.state.files.record import File

_MFD_NOEXEC_SEAL, _MFD_EXEC, _SEAL_EXEC = 8, 16, 0x20
_LONGEST_MEMFD_NAME = 249
_NEW = os.O_RDWR | os.O_CREAT | os.O_EXCL


def set_attributes(file: File, handle: int) -> None:
    path = through(handle)
    for name, value in file.attributes.items():
        with suppress(OSError):  # It may have had to go to a file system without them.
            os.setxattr(path, name, value)
    _set_owner(path, file.uid, file.gid)
    if not stat.S_ISLNK(file.mode):
        # Bits that give privilege go only with their owner and their place, which may be mounted nosuid.
        found = os.fstat(handle)
        lost = (found.st_uid != file.uid) * stat.S_ISUID | (found.st_gid != file.gid) * stat.S_ISGID
        if file.kind != "memfd" and os.path.dirname(os.readlink(path)) != os.path.dirname(file.path):
            lost = stat.S_ISUID | stat.S_ISGID
        if found.st_mode != file.mode:
            os.chmod(path, stat.S_IMODE(file.mode) & ~lost)
    if file.changed:
        os.utime(path, ns=(file.accessed, file.modified))


def _set_owner(path: bytes, uid: int, gid: int) -> None:
    try:
        os.chown(path, uid, gid)
    except OSError as error:
        # An ordinary user cannot give a file away.
        if error.errno not in (errno.EPERM, errno.EINVAL):
            raise


def seal(file: File, fd: int) -> None:
    missing = file.seals & ~fcntl.fcntl(fd, fcntl.F_GET_SEALS)
    if missing:
        fcntl.fcntl(fd, fcntl.F_ADD_SEALS, missing)


class Maker:
    """Each method returns a descriptor for the caller to close."""

    def __init__(self, restoring: Restoring, root: bytes, scope: ExitStack | None = None) -> None:
        """With a `scope`, names stay if the restore fails, and no descriptor is held beyond it."""
        self._restoring = restoring
        self._undo = ExitStack() if scope else restoring.on_failure
        self._scope = scope
        self._root = root

    def _filled(self, file: File, fd: int) -> int:
        try:
            if file.contents.space:
                os.ftruncate(fd, file.size)
                self._restoring.job.firmware.get_pages(file.contents.space, FileBytes(fd), end=file.size)
        except BaseException:
            os.close(fd)
            raise
        return fd

    def memfd(self, file: File) -> int:
        name, flags = os.fsdecode(file.path[-_LONGEST_MEMFD_NAME:]), os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING
        if file.huge_page:
            flags |= os.MFD_HUGETLB | file.huge_page.bit_length() - 1 << os.MFD_HUGE_SHIFT
        never_runs = file.seals & _SEAL_EXEC and not file.mode & 0o111
        try:
            fd = os.memfd_create(name, flags | (_MFD_NOEXEC_SEAL if never_runs else _MFD_EXEC))
        except OSError:
            fd = os.memfd_create(name, flags)  # Before Linux 6.3, or where vm.memfd_noexec is 2.
        if not file.huge_page:
            return self._filled(file, fd)
        # Huge pages cannot be written to, only mapped.
        with ExitStack() as failure, closing(self._filled(file, os.memfd_create("wpp"))) as plain:
            failure.callback(os.close, fd)
            os.ftruncate(fd, file.size)
            if file.size:
                with mmap.mmap(fd, file.size) as memory:
                    for offset, length in chunks(file.contents.extents):
                        memory[offset : offset + length] = os.pread(plain, length, offset)
            failure.pop_all()
        return fd

    def anonymous(self, file: File) -> int:
        """Only root can get a descriptor for the real thing. A memfd behaves the same."""
        no_reserve = 0x4000
        before = set(os.listdir(b"/proc/self/map_files"))
        with mmap.mmap(-1, whole_pages(file.size), mmap.MAP_SHARED | no_reserve), suppress(OSError):
            for name in set(os.listdir(b"/proc/self/map_files")) - before:
                if os.readlink(b"/proc/self/map_files/" + name).startswith(b"/dev/zero"):
                    fd = os.open(b"/proc/self/map_files/" + name, os.O_RDWR)
                    return self._filled(file, fd)
        return self.memfd(file)

    def nameless(self, file: File) -> int:
        """On its old file system and under its old name, as far as that is possible."""
        if file.is_regular and not file.uses & (record.OPENS | record.STORES) and file.uses:
            return self.memfd(file)
        store = os.path.join(os.path.realpath(self._restoring.job.store), os.path.basename(file.path))
        for path in (file.path, store):
            with suppress(OSError), ExitStack() as undo:
                directory, name = self._directory_for(file, path, undo)
                if not (file.uses & record.RUNS and os.fstatvfs(directory).f_flag & os.ST_NOEXEC):
                    fd = _make_and_remove(file, directory, name)
                    break
        else:
            if not file.is_regular:
                raise OSError(errno.EACCES, "there is no directory to make it in")
            return self.memfd(file)
        return self._filled(file, fd)

    def named(self, file: File) -> int:
        """The name appears only once the file is whole, and goes again if the restore fails."""
        undo = self._undo
        directory, name = self._directory_for(file, file.path, undo)
        if file.is_regular:
            reserved = self._restoring.part(InodeNumbers).take(file.path)
            with closing(self._filled(file, make_unnamed(directory) if reserved is None else reserved)) as fd:
                set_attributes(file, fd)
                give_name(fd, file.path, directory)
                undo.callback(_quietly, os.unlink, name, directory)
                return _handle_if(directory, name, lambda found: os.path.samestat(found, os.fstat(fd)))
        handle = _make_node(file, directory, name)
        undo.callback(_quietly, os.rmdir if stat.S_ISDIR(file.mode) else os.unlink, name, directory)
        set_attributes(file, handle)
        return handle

    def other_names(self, file: File, handle: int) -> None:
        undo = self._undo
        for path in file.links:
            if not os.path.lexists(path):
                directory, name = self._directory_for(file, path, undo)
                os.link(through(handle), name, dst_dir_fd=directory, follow_symlinks=True)
                undo.callback(_quietly, os.unlink, name, directory)

    def _directory_for(self, file: File, path: bytes, undo: ExitStack) -> tuple[int, bytes]:
        """Makes the directories that are missing, which `undo` removes again."""
        place, (*missing, name) = nearest_directory(self._root, path)
        directory, scope = place.handle, self._scope or undo
        scope.callback(os.close, directory)
        if not may_create_in(place):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        known = file.parents or []
        for level, part in zip(range(len(missing) - 1, -1, -1), missing, strict=True):
            mode, uid, gid = known[level] if level < len(known) else (0o755, file.uid, file.gid)
            os.mkdir(part, 0o700, dir_fd=directory)
            undo.callback(_quietly, os.rmdir, part, directory)
            directory = _handle_if(directory, part, _is_new_directory)
            scope.callback(os.close, directory)
            _set_owner(through(directory), uid, gid)
            os.chmod(through(directory), stat.S_IMODE(mode))
        return directory, name


def _is_new_directory(found: os.stat_result) -> bool:
    return stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o077


def _handle_if(directory: int, name: bytes, expected: Callable[[os.stat_result], bool]) -> int:
    """The directory may be someone else's, who can swap a name at any moment."""
    handle = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)
    if not expected(os.fstat(handle)):
        os.close(handle)
        raise FileExistsError(errno.EEXIST, "it was replaced while it was being made")
    return handle


def _quietly(remove: Callable[..., None], name: bytes, directory: int) -> None:
    with suppress(OSError):
        remove(name, dir_fd=directory)


def _make_node(file: File, directory: int, name: bytes) -> int:
    if stat.S_ISDIR(file.mode):
        os.mkdir(name, 0o700, dir_fd=directory)
        return _handle_if(directory, name, _is_new_directory)
    if stat.S_ISLNK(file.mode):
        os.symlink(file.target, name, dir_fd=directory)
    else:
        os.mknod(name, stat.S_IFMT(file.mode) | 0o600, file.device, dir_fd=directory)
    kind = stat.S_IFMT(file.mode)
    return _handle_if(
        directory, name, lambda found: (stat.S_IFMT(found.st_mode), found.st_nlink) == (kind, 1)
    )


def _make_and_remove(file: File, directory: int, name: bytes) -> int:
    if file.linkable:
        return make_unnamed(directory)
    try:
        fd = (
            os.open(name, _NEW, 0o700, dir_fd=directory)
            if file.is_regular
            else _make_node(file, directory, name)
        )
    except FileExistsError:
        return _make_and_remove(file, directory, b"%s.%s" % (name[:200], os.urandom(4).hex().encode()))
    (os.rmdir if stat.S_ISDIR(file.mode) else os.unlink)(name, dir_fd=directory)
    return fd
