"""The names of Unix sockets, and the files that stand for them."""

from __future__ import annotations

import errno
import fcntl
import itertools
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import ExitStack, suppress

import msgspec

from wpp_user.errors import RestoreFailed
from wpp_user.linux import procfs
from wpp_user.linux.fds import closing, opened, through
from wpp_user.linux.messages import unix_address
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Job, Restoring
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.descriptors.sockets.handle import Socket
from wpp_user.state.descriptors.sockets.holders import name_holder
from wpp_user.text import shown

_SIOCUNIXFILE = 0x89E0
_MOST_SEARCHED = 2000


class File(msgspec.Struct, frozen=True):
    path: bytes  # Where it is now, which after a chdir or a rename the address does not tell.
    mode: int
    uid: int
    gid: int
    links: tuple[bytes, ...] = ()  # Its other names, as far as they are near.


class Name(msgspec.Struct, omit_defaults=True, frozen=True):
    """A listener shares it with the connections that it has accepted."""

    address: bytes  # As getsockname gives it. An abstract one starts with a NUL.
    inode: int = 0  # Of its file, to tell equal addresses apart.
    file: File | None = None  # Unless it is deleted.

    @property
    def is_abstract(self) -> bool:
        return self.address.startswith(b"\0")

    def __str__(self) -> str:
        if self.is_abstract:
            return "@" + shown(self.address[1:])
        return shown(self.file.path if self.file else self.address)


class Locator:
    """Finds the file that a socket is bound to. The kernel gives its inode, and only to root its path."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._known: dict[tuple[bytes, int], bytes | None] = {}

    def note(self, address: bytes, inode: int, path: bytes | None) -> None:
        self._known[address, inode & 0xFFFFFFFF] = path

    def name(self, found: Found, sock: Socket, address: bytes, inode: int) -> Name:
        for path in self._candidates(found, sock, address, inode) if inode else ():
            with suppress(OSError):
                seen = os.lstat(path)
                if stat.S_ISSOCK(seen.st_mode) and seen.st_ino & 0xFFFFFFFF == inode:
                    self.note(address, inode, path)
                    links = tuple(_other_links(path, seen)) if seen.st_nlink > 1 else ()
                    file = File(path, stat.S_IMODE(seen.st_mode), seen.st_uid, seen.st_gid, links)
                    return Name(address, inode, file)
        return Name(address, inode)

    def _candidates(self, found: Found, sock: Socket, address: bytes, inode: int) -> Iterator[bytes]:
        if known := self._known.get((address, inode), b""):
            yield known
        relative = not address.startswith(b"/")
        if relative:
            bases = [procfs.link(pid, "cwd") for pid in (found.process.task, "self")]
        else:
            bases = [b"/", procfs.link(found.process.task, "root")]
        paths = [os.path.join(base, address.lstrip(b"/")) for base in dict.fromkeys(bases)]
        yield from paths
        if known is None:
            return
        self.note(address, inode, None)
        with suppress(OSError):
            with closing(fcntl.ioctl(sock, _SIOCUNIXFILE)) as fd:
                path = os.readlink(through(fd))
            yield path
            return
        for top in dict.fromkeys([*map(os.path.dirname, paths), *bases * relative]):
            nearby = itertools.islice(_entries(top, relative), _MOST_SEARCHED)
            yield from (entry.path for entry in nearby if entry.inode() & 0xFFFFFFFF == inode)
        if relative:
            self._job.warn(
                found.complaint(f"a Unix socket whose file, {shown(address)}, is not to be found")
                + "; it is saved as deleted."
            )


def _other_links(path: bytes, seen: os.stat_result) -> Iterator[bytes]:
    for entry in itertools.islice(_entries(os.path.dirname(path), True), _MOST_SEARCHED):
        if entry.inode() == seen.st_ino and entry.path != path:
            yield entry.path


def _entries(top: bytes, deep: bool) -> Iterator[os.DirEntry[bytes]]:
    directories = [top]
    for directory in directories:
        with suppress(OSError), os.scandir(directory) as entries:
            for entry in entries:
                yield entry
                if deep and entry.is_dir(follow_symlinks=False):
                    directories.append(entry.path)


def obstacle(name: Name, type: int) -> str | None:
    """Why a socket could not have that name again."""
    reason = None
    if name.file:
        reason = _file_obstacle(name.address, name.file.path)
    elif name.is_abstract:
        with socket.socket(socket.AF_UNIX, type) as trial:
            try:
                trial.bind(name.address)
            except OSError:
                reason = f"{name_holder(name.address)} holds that name. Stop it"
    return reason and f"cannot bind a Unix socket to {name} again: {reason} and run wpp-restore again."


def _file_obstacle(address: bytes, path: bytes) -> str | None:
    directory = os.path.dirname(path)
    if not os.path.isdir(directory):
        return f"the directory {shown(directory)} is gone. Make it"
    if not os.access(directory, os.W_OK | os.X_OK):
        return f"you may not write to {shown(directory)}. Change that"
    if not os.path.lexists(path):
        return None
    with (
        opened(path, os.O_PATH | os.O_NOFOLLOW) as fd,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe,
    ):
        if not stat.S_ISSOCK(os.fstat(fd).st_mode):
            return "another kind of file is there. Move it away"
        # Whatever is bound there does not notice a datagram socket that connects.
        error = probe.connect_ex(through(fd))
        if error == errno.EACCES and os.fstat(fd).st_uid != os.geteuid():
            return "another user's socket is there. Remove it"
    if error in (errno.ECONNREFUSED, errno.EACCES):
        return None
    return f"{name_holder(address, path)} holds that socket. Stop it"


def bind(restoring: Restoring, sock: Socket, name: Name) -> bytes | int:
    """Returns the way to it: its abstract address, or its file, which stays open during the restore."""
    address, file = unix_address(name.address), name.file
    try:
        if name.is_abstract:
            syscall("bind", sock.fileno(), address, len(address))
            return name.address
        with ExitStack() as scratch:
            if file and os.path.lexists(file.path):
                if taken := obstacle(name, sock.type):
                    raise RestoreFailed(taken)
                os.unlink(file.path)
            if file and file.path == name.address:
                path = file.path
                syscall("bind", sock.fileno(), address, len(address))
            else:
                path = _bind_aside(restoring, sock, name, scratch)
            fd = restoring.closing(os.open(path, os.O_PATH | os.O_NOFOLLOW))
            made = os.fstat(fd)
            # Root must not change a file that another user has put in its place meanwhile.
            if not stat.S_ISSOCK(made.st_mode) or made.st_nlink != 1:
                raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
            if file:
                with suppress(PermissionError):
                    os.chown(through(fd), file.uid, file.gid)
                os.chmod(through(fd), file.mode)
                os.rename(path, file.path)
                for link in file.links:
                    _link(fd, name.address, link)
    except OSError as error:
        raise RestoreFailed(f"cannot bind a Unix socket to {name} again: {error.strerror}.") from None
    restoring.job.part(Locator).note(name.address, made.st_ino, file.path if file else None)
    return fd


def _link(fd: int, address: bytes, path: bytes) -> None:
    if taken := _file_obstacle(address, path):
        raise RestoreFailed(
            f"cannot link {shown(path)} to the job's socket: {taken} and run wpp-restore again."
        )
    with suppress(FileNotFoundError):
        os.unlink(path)
    with opened(os.path.dirname(path), os.O_PATH) as directory:
        os.link(through(fd), os.path.basename(path), dst_dir_fd=directory)


def _bind_aside(restoring: Restoring, sock: Socket, name: Name, scratch: ExitStack) -> bytes:
    """Gives it the address, but makes the file in a directory of our own, and returns its path.

    For this the job's init takes that directory for its working directory, and if need be for its root.
    """
    import tempfile

    beside = os.path.dirname(name.file.path) if name.file else os.path.abspath(restoring.job.store)
    top = scratch.enter_context(tempfile.TemporaryDirectory(prefix=b".wpp-", dir=beside))
    *steps, last = name.address.split(b"/")
    inner = b"/"
    for step in steps:
        inner = os.path.normpath(os.path.join(inner, step))
        os.makedirs(top + inner, exist_ok=True)
    confined = name.address.startswith(b"/") or b".." in steps
    init, address = restoring.init, unix_address(name.address)
    own_root = os.open(f"/proc/{init.task}/root", os.O_PATH)
    scratch.callback(os.close, own_root)
    number, root = init.lend([sock.fileno(), own_root])
    try:
        init.remote.queue("chdir", top)
        if confined:
            init.remote.queue("chroot", b".")
        init.remote.queue("bind", number, address, len(address))
        init.remote.run()
    finally:
        init.remote.queue("fchdir", root)
        init.remote.queue("chroot", b".", may_fail=True)
        init.remote.queue("close", number)
        init.remote.queue("close", root)
        init.remote.run()
    return top + os.path.join(inner, last)
