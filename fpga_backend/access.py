"""Whoever can write a device chooses what a restore runs, and whoever can read it has the job's secrets."""

from __future__ import annotations

import grp
import os
import stat

from fpga_backend.errors import Refused


def check_owner(found: os.stat_result) -> None:
    """Takes the status of the opened device: by now its name could lead to another."""
    is_block = stat.S_ISBLK(found.st_mode)
    if found.st_uid != os.geteuid() and not (is_block and found.st_uid == 0):
        raise Refused(f"belongs to user {found.st_uid}. Run this as that user.")
    if not is_block:
        if found.st_mode & 0o022:
            raise Refused("can be written by others. If you trust what is in it, run chmod go-w on it.")
    elif found.st_mode & 0o006 or (found.st_mode & 0o060 and not _may_use_every_disk(found.st_gid)):
        raise Refused("is open to other users. If you trust what is on it, run chmod go-rw on it.")


def _may_use_every_disk(group: int) -> bool:
    """Such a group is as good as root already."""
    try:
        return group in (0, grp.getgrnam("disk").gr_gid)
    except KeyError:
        return group == 0
