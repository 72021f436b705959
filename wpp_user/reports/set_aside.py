"""STORE/set-aside, which holds what restores took from the user's files. It is cleared only on request."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec

from wpp_user import directory as directories
from wpp_user.control import client
from wpp_user.control.address import Owner
from wpp_user.directory import SET_ASIDE, Directory
from wpp_user.errors import AlreadyRunning, StoreError
from wpp_user.linux.mounts import mounts
from wpp_user.reports import space, store
from wpp_user.supervisor.post import take_lock
from wpp_user.text import explain, shown


class SetAside(msgspec.Struct):
    store: str
    path: str
    files: int
    size_bytes: int  # What they take on their disk.


def _record(directory: Directory, found: space.Usage) -> SetAside:
    return SetAside(os.fsdecode(directory.path), os.fsdecode(directory.file(SET_ASIDE)), *found)


def measure(directory: Directory) -> SetAside | None:
    return _record(directory, space.usage(directory.file(SET_ASIDE))) if directory.has(SET_ASIDE) else None


def removed_stores() -> list[Directory]:
    """Those of named jobs, where `wpp rm` has left set-aside/ behind."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return list(filter(store.is_removed, map(directories.named, sorted(os.listdir(directories.home())))))
    return []


def clear(directory: Directory) -> SetAside:
    """Returns what it has removed."""
    directory.check_access()
    if not store.is_removed(directory):
        store.check(directory)
    if not directory.has(SET_ASIDE):
        return _record(directory, space.Usage())
    path = directory.file(SET_ASIDE)
    _check_is_only_ours(path)
    with _no_restore(directory):
        try:
            removed = space.empty(path)
        except OSError as error:
            raise StoreError(f"cannot clear all of {shown(path)}: {explain(error)}") from None
        # Either may be a mount point, and the store stays if anything else is in it.
        with suppress(OSError):
            os.rmdir(path)
            os.rmdir(directory.path)
    return _record(directory, removed)


def _check_is_only_ours(path: bytes) -> None:
    if os.path.islink(path):
        raise StoreError(
            f"{shown(path)} is a symbolic link, which wpp does not follow; empty its target yourself"
        )
    below = os.path.realpath(path) + b"/"
    for mount in mounts():
        if mount.point.startswith(below):
            raise StoreError(f"a file system is mounted on {shown(mount.point)}; unmount it first")


@contextmanager
def _no_restore(directory: Directory) -> Iterator[None]:
    """A restore relies on the copies that it has just made. A job that runs sets nothing aside."""
    lock = None
    try:
        lock = take_lock(directory) if directory.is_store() else None
    except AlreadyRunning:
        owner = Owner.of(directory)
        if not client.is_running(directory) and not (owner and not owner.is_here):
            raise AlreadyRunning(f"{directory} is being restored; try again once it runs") from None
    try:
        yield
    finally:
        if lock is not None:
            os.close(lock)
