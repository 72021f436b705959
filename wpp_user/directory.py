"""A job's store as a directory: where it is, who may use it, its lock, and the small files in it.

This is on the way to a trigger, so it imports little. The saves themselves are the firmware's.
"""

from __future__ import annotations

import errno
import fcntl
import os
import stat
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from wpp_user.errors import StoreDamaged, StoreError, UsageError
from wpp_user.text import shown

# The first file of a store, and the one by which a store is known. It holds the command line.
JOB = b"job"
DATA = b"data"
# With --device: a token that ties the device to this store, and the device's path.
DEVICE = b"device"
# Locked while anything of the job runs. It holds the supervisor's host, PID and socket.
LOCK = b"lock"
TRIGGER = b"trigger"
SOCKET = b"control.socket"
FINISHED = b"finished"
LOG = b"log"
_NEW = b".new"
_OLD_DATA = b"data.old"
# What a crash can leave of a file that was being replaced.
_LEFT_OVER = (_OLD_DATA, DEVICE + _NEW, FINISHED + _NEW, JOB + _NEW)
# What restores have cut from the user's files. It outlasts the store.
SET_ASIDE = b"set-aside"
# The user makes this file to have one save go past the write errors so far.
IGNORE_ERRORS = b"ignore-write-errors"
# A directory with the undo record of the job's files.
UNDO = b"undo"
FILES = (IGNORE_ERRORS, *_LEFT_OVER, DATA, DEVICE, TRIGGER, SOCKET, FINISHED, LOG, JOB, LOCK)

_FLOCK = struct.Struct("hhqqi")
_WHOLE_FILE = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
_TOKEN_SIZE = 16


def home() -> bytes:
    """Where the stores of named jobs are."""
    state = os.environb.get(b"XDG_STATE_HOME", b"")
    return os.path.join(state if os.path.isabs(state) else os.path.expanduser(b"~/.local/state"), b"wpp")


def named(name: bytes) -> Directory:
    if name in (b"", b".", b"..") or b"/" in name:
        raise UsageError(f"'{shown(name)}' cannot be a job's name; for a path, use --store")
    return Directory(os.path.join(home(), name))


def all_named() -> list[Directory]:
    try:
        names = sorted(os.listdir(home()))
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [found for found in map(named, names) if found.is_store()]


class Directory:
    def __init__(self, path: bytes) -> None:
        if not path:
            raise UsageError("the store's path is empty")
        self.path = os.path.abspath(path)

    @property
    def name(self) -> bytes:
        return os.path.basename(self.path)

    def __str__(self) -> str:
        """As a user would name it."""
        return shown(self.name if os.path.dirname(self.path) == home() else self.path)

    def file(self, name: bytes) -> bytes:
        return os.path.join(self.path, name)

    def has(self, name: bytes) -> bool:
        return os.path.lexists(self.file(name))

    def is_store(self) -> bool:
        return self.has(JOB) and self.has(LOCK)

    def create(self) -> list[bytes]:
        """Makes it a store, unless it is one or holds something else. Returns the new directories."""
        missing = [self.path]
        while not os.path.lexists(missing[-1]):
            missing.append(os.path.dirname(missing[-1]))
        for path in reversed(missing[:-1]):
            with suppress(FileExistsError):
                os.mkdir(path, 0o700)
        self.check_access()
        # Only an empty lock file can be the trace of another wpp-run that is just starting.
        names = set(os.listdir(self.path)) - {b"lost+found", SET_ASIDE}
        if names and not self.is_store() and (names != {LOCK} or os.lstat(self.file(LOCK)).st_size):
            raise StoreError(f"{self} holds other files and is not a store; name a new or empty directory")
        os.chmod(self.path, 0o700)
        for name in (LOCK, JOB):
            os.close(os.open(self.file(name), os.O_CREAT | os.O_RDONLY | os.O_NOFOLLOW, 0o600))
        return missing[:-1]

    def undo_create(self, made: list[bytes]) -> None:
        """Leaves a store alone in which a program has run. The caller holds the lock."""
        with suppress(OSError):
            if self.command() or self.has(DATA) or self.has(DEVICE):
                return
            self.clear()
            for path in made:
                os.rmdir(path)

    def clear(self) -> None:
        """Removes wpp's files, in an order that may be cut short anywhere. The caller holds the lock."""
        # Were the mark of a finished job to go first, its save could be resumed.
        self.remove(DATA, durable=True)
        self.remove_undo_record()
        for name in FILES:
            if name == JOB:
                os.truncate(self.file(LOCK), 0)
            self.remove(name)

    def remove_undo_record(self) -> None:
        with suppress(FileNotFoundError):
            # The first log goes first, so that what a crash leaves is not taken for a whole record.
            for name in sorted(os.listdir(folder := self.file(UNDO))):
                os.unlink(os.path.join(folder, name))
            os.rmdir(folder)

    def check_access(self) -> None:
        """Whoever can write a store can run code as whoever restores it.

        Its name could lead elsewhere a moment later, so the files that say what is restored are checked
        again once they are open.
        """
        for path in (self.path, *map(self.file, (*FILES, UNDO))):
            try:
                found = os.stat(path, follow_symlinks=path == self.path)
            except FileNotFoundError:
                continue
            if path == self.path and not stat.S_ISDIR(found.st_mode):
                raise StoreError(f"{shown(path)} is not a directory; a store is one")
            _check_own(path, found)

    def read(self, name: bytes) -> bytes | None:
        try:
            with open(self.file(name), "rb") as file:
                if name == DEVICE:
                    _check_own(self.file(name), os.fstat(file.fileno()))
                return file.read()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: bytes, content: bytes, *, durable: bool = True) -> None:
        """Replaces a file in one step."""
        fd = os.open(self.file(name + _NEW), os.O_CREAT | os.O_TRUNC | os.O_WRONLY | os.O_NOFOLLOW, 0o600)
        with open(fd, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(fd)
        os.rename(self.file(name + _NEW), self.file(name))
        if durable:
            _sync_directory(self.path)

    def remove(self, name: bytes, *, durable: bool = False) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self.file(name))
            if durable:
                _sync_directory(self.path)

    @contextmanager
    def replacing_saves(self) -> Iterator[None]:
        """The block starts without a data file, and may name another device. If it fails, that is undone."""
        device, had_data = self.read(DEVICE), self.has(DATA)
        if had_data:
            os.rename(self.file(DATA), self.file(_OLD_DATA))
        try:
            yield
        except BaseException:
            if had_data:
                os.rename(self.file(_OLD_DATA), self.file(DATA))
                _sync_directory(self.path)
            else:
                self.remove(DATA)
            if device is None:
                self.remove(DEVICE, durable=True)
            elif device != self.read(DEVICE):
                self.write(DEVICE, device)
            raise
        self.remove(_OLD_DATA, durable=True)

    def sync(self) -> None:
        """Makes the way to the store and its files durable; `create` does not wait for that."""
        path, device = self.path, os.stat(self.path).st_dev
        while os.stat(path).st_dev == device:
            with suppress(PermissionError):
                _sync_directory(path)
            if path == (path := os.path.dirname(path)):
                break

    def command(self) -> list[bytes]:
        return (self.read(JOB) or b"").split(b"\0")[:-1]

    def set_command(self, argv: list[bytes]) -> None:
        """It is only ever shown, so a full disk must not cost the job that has just started."""
        with suppress(OSError):
            self.write(JOB, b"".join(word + b"\0" for word in argv), durable=False)

    def data(self) -> tuple[bytes, bytes | None]:
        """The path of the saves, and for a device the token that it must carry."""
        content = self.read(DEVICE)
        if content is None:
            return self.file(DATA), None
        if not content.startswith(b"/", _TOKEN_SIZE) or b"\0" in content[_TOKEN_SIZE:]:
            raise StoreDamaged(
                f"{shown(self.file(DEVICE))} is damaged, so the job's device is not known; "
                "to start again, use wpp-run --fresh"
            )
        return content[_TOKEN_SIZE:], content[:_TOKEN_SIZE]

    @staticmethod
    def new_token() -> bytes:
        return os.urandom(_TOKEN_SIZE)

    def set_device(self, path: bytes, token: bytes) -> None:
        self.write(DEVICE, token + path)

    def try_lock(self) -> int | None:
        """The lock lasts while the descriptor or a copy is open. On NFS the server drops a dead node's."""
        fd = os.open(self.file(LOCK), os.O_RDWR | os.O_NOFOLLOW)
        try:
            fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _WHOLE_FILE)
        except OSError as error:
            os.close(fd)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return None
            raise StoreError(
                f"cannot lock {self}: {error.strerror}; its file system must support locks"
            ) from None
        return fd

    def is_locked(self) -> bool:
        try:
            with open(self.file(LOCK), "rb") as file:
                return bool(
                    _FLOCK.unpack(fcntl.fcntl(file, fcntl.F_OFD_GETLK, _WHOLE_FILE))[0] != fcntl.F_UNLCK
                )
        except (FileNotFoundError, NotADirectoryError):
            return False


def _check_own(path: bytes, found: os.stat_result) -> None:
    if found.st_uid != os.geteuid():
        raise StoreError(f"{shown(path)} belongs to user {found.st_uid}; run this as that user")
    if stat.S_ISLNK(found.st_mode):
        raise StoreError(f"{shown(path)} is a symbolic link; to keep the data elsewhere, use --device")
    if found.st_mode & 0o022:
        raise StoreError(f"others can write {shown(path)}. If you trust what is in it, run chmod go-w on it")


def _sync_directory(path: bytes) -> None:
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
    finally:
        os.close(fd)
