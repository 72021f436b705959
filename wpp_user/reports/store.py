"""Opens a store to look at it, also while its job runs."""

from __future__ import annotations

import os

from wpp_user.directory import DATA, SET_ASIDE, Directory
from wpp_user.errors import NoSave, NoSuchJob
from wpp_user.firmware import Firmware


def is_removed(directory: Directory) -> bool:
    """Whether it was a store, and still has set-aside/. A directory that is not private never was one."""
    return (
        directory.has(SET_ASIDE) and not directory.is_store() and not os.stat(directory.path).st_mode & 0o077
    )


def check(directory: Directory) -> None:
    directory.check_access()
    if is_removed(directory):
        raise NoSuchJob(
            f"{directory} is not a job any more. `wpp rm --set-aside` clears what its restores have set aside"
        )
    if not directory.is_store():
        raise NoSuchJob(f"{directory} is not a job; `wpp list` shows the jobs")


def open_saves(directory: Directory, device: bytes | None = None) -> Firmware:
    """Read-only. Raises NoSave unless it has a generation."""
    check(directory)
    path, token = directory.data()
    if token or directory.has(DATA):
        firmware = Firmware.open(device or path, read_only=True, owner=token)
        if firmware.generations():
            return firmware
        firmware.close()
    raise NoSave(f"{directory} holds no save; wpp-trigger snapshot makes one while the job runs")
