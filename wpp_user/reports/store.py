"""Opens a store to look at it, also while its job runs."""

from __future__ import annotations

from wpp_user.directory import DATA, Directory
from wpp_user.errors import NoSave, NoSuchJob
from wpp_user.firmware import Firmware


def check(directory: Directory) -> None:
    directory.check_access()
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
