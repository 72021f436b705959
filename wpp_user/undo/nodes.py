"""Reads what a step needs to know of a file."""

from __future__ import annotations

import os
import stat
from contextlib import suppress

from wpp_user.linux import procfs
from wpp_user.linux.fds import through
from wpp_user.state.files.inodes import birth, extended_attributes
from wpp_user.undo.entries import Node, User


def node_of(source: bytes, found: os.stat_result) -> Node:
    is_link = stat.S_ISLNK(found.st_mode)
    return Node(
        found.st_mode,
        found.st_uid,
        found.st_gid,
        found.st_ino,
        birth(source, follow=not is_link),
        found.st_size,
        found.st_atime_ns,
        found.st_mtime_ns,
        {} if is_link else extended_attributes(source, every=True),
        os.readlink(source) if is_link else b"",
        found.st_rdev,
    )


def user_of(tid: int) -> User | None:
    """None if the thread has this process's own rights."""
    if os.geteuid() == 0:
        with suppress(*procfs.GONE):
            return user_in(procfs.status(tid))
    return None


def user_in(status: procfs.Fields) -> User | None:
    uid, gid = status.numbers("Uid")[3], status.numbers("Gid")[3]
    return User(uid, gid, status.numbers("Groups")) if uid and os.geteuid() == 0 else None


def has_attributes(path: bytes, found: os.stat_result, node: Node) -> bool:
    """A directory's time moves with every name in it, also with those of other programs."""
    if (found.st_mode, found.st_uid, found.st_gid) != (node.mode, node.uid, node.gid):
        return False
    if not stat.S_ISDIR(node.mode) and found.st_mtime_ns != node.modified:
        return False
    return stat.S_ISLNK(node.mode) or extended_attributes(path, every=True) == node.attributes


def set_attributes(handle: int, node: Node) -> None:
    """What is another user's cannot be set, and the job cannot have changed it but for the time."""
    path, found = through(handle), os.fstat(handle)
    if (found.st_uid, found.st_gid) != (node.uid, node.gid):
        with suppress(PermissionError):
            os.chown(path, node.uid, node.gid)
    if not stat.S_ISLNK(node.mode):
        _set_extended(path, found, node)
        now = os.fstat(handle)
        # Bits that give privilege go only with their owner.
        lost = (now.st_uid != node.uid) * stat.S_ISUID | (now.st_gid != node.gid) * stat.S_ISGID
        if now.st_mode != node.mode:
            with suppress(PermissionError):
                os.chmod(path, stat.S_IMODE(node.mode) & ~lost)
    with suppress(PermissionError):
        os.utime(path, ns=(node.accessed, node.modified))


def _set_extended(path: bytes, found: os.stat_result, node: Node) -> None:
    needed = stat.S_IRUSR | stat.S_IWUSR
    with suppress(PermissionError):
        if found.st_mode & needed != needed:
            os.chmod(path, stat.S_IMODE(found.st_mode) | needed)
    present = extended_attributes(path, every=True)
    for name in present.keys() | node.attributes.keys():
        with suppress(PermissionError):
            if name not in node.attributes:
                os.removexattr(path, name)
            elif present.get(name) != node.attributes[name]:
                os.setxattr(path, name, node.attributes[name])
