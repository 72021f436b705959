"""Finds the file that a path means to a thread of the job."""

from __future__ import annotations

import os
import stat
from typing import NamedTuple

from wpp_user.linux.fds import DELETED
from wpp_user.linux.file_calls import AT_FDCWD

_MOST_LINKS = 40


class Target(NamedTuple):
    path: bytes  # Absolute, and free of symbolic links. Empty for a file without a name.
    stat: os.stat_result | None  # None if nothing has that name yet.
    source: bytes  # Leads to the file, also if it has no name.


def parent_of(path: bytes) -> bytes:
    return path.rpartition(b"/")[0] or b"/"


def with_ancestors(path: bytes) -> list[bytes]:
    """Innermost first, without the root."""
    found = []
    while len(path) > 1:
        found.append(path)
        path = path.rpartition(b"/")[0]
    return found


def is_below(path: bytes, directory: bytes) -> bool:
    return path.startswith(directory) and path[len(directory) : len(directory) + 1] == b"/"


def lstat(path: bytes) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def resolve(
    proc: bytes, tid: int, directory: int, path: bytes, *, follow: bool, rooted: bool = False
) -> Target | None:
    """None if the call is bound to fail. `proc` is the path of the job's own /proc.

    Raises if the thread may get somewhere that this process cannot.
    """
    task = b"/proc/%d" % tid
    start = task + (b"/cwd" if directory == AT_FDCWD else b"/fd/%d" % directory)
    try:
        if not path:
            return _behind(start)
        root = os.readlink(start if rooted else task + b"/root").rstrip(b"/")
        here = root if path.startswith(b"/") else os.readlink(start).rstrip(b"/")
    except FileNotFoundError:
        return None
    try:
        return _walk(proc, task, root, here, path, follow)
    except PermissionError:
        if path.startswith(b"/") or os.access(here or b"/", os.X_OK):
            return None
        raise
    except OSError:
        return None


def _behind(link: bytes) -> Target:
    """For a link under /proc, whose text need not lead to its file."""
    name, found = os.readlink(link), os.stat(link)
    named = name.startswith(b"/") and not (name.endswith(DELETED) and not os.path.lexists(name))
    return Target(name, found, name) if named else Target(b"", found, link)


def _walk(proc: bytes, task: bytes, root: bytes, here: bytes, path: bytes, follow: bool) -> Target | None:
    names, links = path.split(b"/")[::-1], 0
    found: os.stat_result | None = None
    while names:
        name = names.pop()
        if name in (b"", b"."):
            continue
        if name == b"..":
            here, found = here if here == root else here.rpartition(b"/")[0], None
            continue
        if here == b"/proc" and (name in (b"self", b"thread-self") or name.isdigit()):
            here, found = proc + b"/" + name if name.isdigit() else task, None
            continue
        candidate, last = here + b"/" + name, not any(names)
        found = lstat(candidate)
        if found is None:
            return Target(candidate, None, candidate) if last else None
        if not stat.S_ISLNK(found.st_mode) or (last and not follow and not names):
            here = candidate
            continue
        if (links := links + 1) > _MOST_LINKS:
            return None
        if candidate.startswith(b"/proc/"):
            target = _behind(candidate)
            if not target.path:
                return target if last else None
            here, found = target.path.rstrip(b"/"), target.stat
        else:
            text = os.readlink(candidate)
            names += text.split(b"/")[::-1]
            here, found = root if text.startswith(b"/") else here, None
    here = here or b"/"
    return Target(here, found or os.lstat(here), here)
