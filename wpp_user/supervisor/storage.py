"""Opens the place where a job's saves are, or are to be: the store's data file, or a device."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from wpp_user.directory import DATA, DEVICE, Directory
from wpp_user.errors import NoSave, StoreDamaged, StoreError
from wpp_user.firmware import Backend, Firmware


def _open(path: bytes, token: bytes | None, backend: Backend, *, create: bool = False) -> Firmware:
    try:
        return Firmware.open(path, backend=backend, create=create, owner=token)
    except NoSave as error:
        raise NoSave(f"{error} Name the device or preallocated file with --device.") from None
    except StoreDamaged as error:
        # Nothing on such a device says any more whose it is, so wpp does not write to it.
        wipe = "fill its first and last MiB with zeros" if token else "use wpp-run --fresh"
        raise StoreDamaged(f"{error}\nNo generation can be read; to start again, {wipe}.") from None


def _if_saved(path: bytes, token: bytes | None, backend: Backend) -> Firmware | None:
    firmware = _open(path, token, backend)
    if firmware.generations():
        return firmware
    firmware.close()
    return None


def open_saves(directory: Directory, backend: Backend, device: bytes | None = None) -> Firmware | None:
    """None if there are no saves. `device` says where the store's device is now."""
    path, token = directory.data()
    if not token and not directory.has(DATA):
        return None
    if not device or (device := os.path.abspath(device)) == path:
        return _if_saved(path, token, backend)
    if token and (firmware := _if_saved(device, token, backend)):
        directory.set_device(device, token)
        return firmware
    if _holds_saves(path, token):
        raise StoreError(
            f"{directory} holds a save that is not on that device. Drop --device to go on with it, "
            "or discard it with wpp-run --fresh"
        )
    return None


def _holds_saves(path: bytes, token: bytes | None) -> bool:
    try:
        with Firmware.open(path, read_only=True, owner=token) as firmware:
            return bool(firmware.generations())
    except StoreError as error:
        # A device's old name may lead to another disk by now, or to none.
        return not token or isinstance(error, StoreDamaged)


@contextmanager
def for_a_new_job(directory: Directory, backend: Backend, device: bytes | None) -> Iterator[Firmware]:
    """If the block fails, the store is as it was. Old saves on the yielded device are for it to discard."""
    with directory.replacing_saves():
        try:
            old_path, token = directory.data()
        except StoreDamaged:
            directory.remove(DEVICE)
            old_path, token = directory.data()
        path = os.path.abspath(device) if device else old_path
        owner = token or (directory.new_token() if device else None)
        firmware = _open(path, owner, backend, create=True)
        if owner and (path, owner) != (old_path, token):
            directory.set_device(path, owner)
        yield firmware
    if token and path != old_path:
        # This frees the old device for other jobs. If both names lead to one device, its lock refuses.
        with suppress(StoreError), Firmware.open(old_path, owner=token) as old:
            if old.generations():
                old.discard()
