"""Removes what wpp wrote in a store, and nothing else."""

from __future__ import annotations

import os
from contextlib import suppress

import msgspec

from wpp_user.directory import DATA, SET_ASIDE, UNDO, Directory
from wpp_user.errors import AlreadyRunning, StoreError
from wpp_user.firmware import Firmware
from wpp_user.reports import space, store
from wpp_user.supervisor.post import take_lock


class Removed(msgspec.Struct):
    store: str
    freed_bytes: int
    device: str | None  # The device that is now free for another job.
    set_aside: str | None  # The folder that holds what restores cut from the user's files. It stays.
    left: list[str]  # The names in the directory that wpp did not write.
    set_aside_bytes: int = 0


def remove(directory: Directory, *, force: bool) -> Removed:
    store.check(directory)
    try:
        lock = take_lock(directory)
    except AlreadyRunning:
        raise AlreadyRunning(f"{directory} is running, so its saves stay; persist or end it first") from None
    try:
        device = None
        try:
            device = _free_device(directory)
        except StoreError as error:
            if not force:
                way_out = "To remove the store and leave its device as it is, add --force."
                raise StoreError(f"{str(error).rstrip('.')}.\n{way_out}") from None
        freed = os.stat(directory.file(DATA)).st_blocks * 512 if directory.has(DATA) else 0
        freed += space.usage(directory.file(UNDO)).size
        directory.clear()
    finally:
        os.close(lock)
    left = sorted(os.fsdecode(name) for name in os.listdir(directory.path) if name != SET_ASIDE)
    set_aside = os.fsdecode(directory.file(SET_ASIDE)) if directory.has(SET_ASIDE) else None
    # It may be a mount point, or be reached by a link.
    with suppress(OSError):
        os.rmdir(directory.path)
    return Removed(
        os.fsdecode(directory.path),
        freed,
        os.fsdecode(device) if device else None,
        set_aside,
        left,
        space.usage(directory.file(SET_ASIDE)).size,
    )


def _free_device(directory: Directory) -> bytes | None:
    path, token = directory.data()
    if not token:
        return None
    with Firmware.open(path, read_only=True) as anybodys:
        if not anybodys.generations():
            return None
    try:
        Firmware.open(path, read_only=True, owner=token).close()
    except StoreError:
        return None  # It has gone to another job since.
    with Firmware.open(path, owner=token) as firmware:
        firmware.discard()
    return path
