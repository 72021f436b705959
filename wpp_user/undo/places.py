"""Finds the file that a step was about, after the renames and removals that followed it."""

from __future__ import annotations

import os
import stat

from wpp_user.state.files.inodes import birth
from wpp_user.undo.entries import AnyStep, Moved, Node, Removed
from wpp_user.undo.lookup import is_below, with_ancestors

GONE = b"\0"  # Goes before the path of a file that a later step has removed.


def is_node(path: bytes, found: os.stat_result, node: Node, *, follow: bool = False) -> bool:
    same = found.st_ino == node.inode and stat.S_IFMT(found.st_mode) == stat.S_IFMT(node.mode)
    return same and birth(path, follow=follow) == node.born


def look(path: bytes) -> os.stat_result | None:
    try:
        return None if path.startswith(GONE) else os.lstat(path)
    except OSError:
        return None


def is_hidden(path: bytes) -> bool:
    """By a directory that the job has closed to itself, and that the rewind will open."""
    try:
        os.lstat(path)
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def present_places(steps: list[AnyStep]) -> list[bytes]:
    """Where the file of each step is now. After a crash, the last steps may never have happened."""
    now: dict[bytes, bytes] = {}

    def place(path: bytes) -> bytes:
        known = next((name for name in with_ancestors(path) if name in now), None) if now else None
        return path if known is None else now[known] + path[len(known) :]

    places = []
    for step in reversed(steps):
        places.append(place(step.to if isinstance(step, Moved) else step.path))
        if not _has_happened(step, place(step.path)):
            continue
        if isinstance(step, Removed):
            now[step.path] = GONE + step.path
        elif isinstance(step, Moved):
            ends = {step.to: step.path} | ({step.path: step.to} if step.exchanged_for else {})
            earlier = {old: place(new) for new, old in ends.items()}
            for name in list(now) if step.is_directory else ():
                if end := next((end for end in (step.path, step.to) if is_below(name, end)), None):
                    present = now.pop(name)
                    if end in ends:
                        earlier[ends[end] + name[len(end) :]] = present
            now[step.to] = GONE + step.to
            now |= earlier
    return places[::-1]


def _has_happened(step: AnyStep, place: bytes) -> bool:
    if not isinstance(step, Removed | Moved) or not (found := look(place)):
        return True
    return found.st_ino != step.inode if isinstance(step, Moved) else not is_node(place, found, step.node)
