"""Puts a recipe's files in place."""

from __future__ import annotations

import os
import tempfile
from contextlib import suppress

from wpp_user.errors import WppError
from wpp_user.integrations.recipes import File
from wpp_user.text import shown


def install(files: list[File], root: bytes, *, force: bool) -> list[bytes]:
    """Absolute paths are taken below `root`. Returns where the files went."""
    placed = {
        os.path.join(root, file.path[1:]) if os.path.isabs(file.path) else file.path: file for file in files
    }
    for path, file in placed.items():
        if os.path.lexists(path) and not force and not _holds(path, file):
            raise WppError(
                f"{shown(path)} exists and differs, so nothing was installed. "
                "Leave out --install to see what belongs in it, or add --force to replace it"
            )
    for path, file in placed.items():
        try:
            _write(path, file)
        except OSError as error:
            way_out = "; run this as root" if isinstance(error, PermissionError) and os.geteuid() else ""
            raise WppError(f"cannot write {shown(path)}: {error.strerror}{way_out}") from None
    return list(placed)


def _holds(path: bytes, file: File) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as existing:
        return existing.read() == file.text.encode()


def _write(path: bytes, file: File) -> None:
    """In one step, so that no shutdown meets half a script."""
    folder = os.path.dirname(path) or b"."
    os.makedirs(folder, exist_ok=True)
    fd, partial = tempfile.mkstemp(dir=folder, prefix=b".wpp-")
    try:
        with open(fd, "wb") as new:
            new.write(file.text.encode())
            new.flush()
            os.fchmod(fd, file.mode)
            os.fsync(fd)
        os.rename(partial, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(partial)
