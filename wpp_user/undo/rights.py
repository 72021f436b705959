"""Reaches a step's file with no more than the job's own rights, and through no symbolic link."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from wpp_user.linux.fds import closing, through
from wpp_user.linux.syscalls import SET_DUMPABLE, syscall
from wpp_user.undo.entries import User


def _become(uid: int, gid: int, groups: list[int]) -> None:
    """These calls are made directly, so that they apply to this thread alone."""
    packed = b"".join(group.to_bytes(4, "little") for group in groups)
    syscall("setgroups", len(groups), packed + b"\0")
    syscall("setfsgid", gid)
    syscall("setfsuid", uid)
    syscall("prctl", SET_DUMPABLE, 1)


@contextmanager
def acting_as(user: User | None) -> Iterator[None]:
    if user is None or os.geteuid() != 0:
        yield
        return
    groups = os.getgroups()
    try:
        _become(user.uid, user.gid, user.groups)
        yield
    finally:
        _become(0, os.getegid(), groups)


@contextmanager
def directory_of(path: bytes, user: User | None, *, make: bool, change: bool) -> Iterator[int | None]:
    """A handle; None if there is no such directory and it is not to `make` it. It is to `change` names there.

    The job may have closed one of its own directories since, which is then opened for this time.
    """
    with ExitStack() as scope:
        yield _descend(path, user, scope, make, change)


def _descend(path: bytes, user: User | None, scope: ExitStack, make: bool, change: bool) -> int | None:
    here = scope.enter_context(closing(os.open(b"/", os.O_PATH)))
    owner = user.uid if user else os.geteuid()
    with acting_as(user):
        for name in path.split(b"/")[1:-1]:
            _open_up(here, owner, stat.S_IXUSR, scope)
            try:
                handle = _enter(here, name, make)
            except (FileNotFoundError, NotADirectoryError):
                if make:
                    raise
                return None
            here = scope.enter_context(closing(handle))
        _open_up(here, owner, stat.S_IXUSR | stat.S_IWUSR * change, scope)
    return here


def _enter(directory: int, name: bytes, make: bool) -> int:
    flags = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
    try:
        return os.open(name, flags, dir_fd=directory)
    except FileNotFoundError:
        if not make:
            raise
    os.mkdir(name, dir_fd=directory)
    return os.open(name, flags, dir_fd=directory)


def _open_up(handle: int, owner: int, needed: int, scope: ExitStack) -> None:
    found = os.fstat(handle)
    if owner and found.st_uid == owner and found.st_mode & needed != needed:
        os.chmod(through(handle), stat.S_IMODE(found.st_mode) | needed)
        scope.callback(os.chmod, through(handle), stat.S_IMODE(found.st_mode))


@contextmanager
def opened_up(handle: int, user: User | None, needed: int) -> Iterator[None]:
    """The same for a file."""
    with ExitStack() as scope:
        _open_up(handle, user.uid if user else os.geteuid(), needed, scope)
        yield
