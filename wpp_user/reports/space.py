"""Measures and empties directory trees of any depth, without following a symbolic link."""

from __future__ import annotations

import os
import stat
from contextlib import suppress
from typing import NamedTuple

from wpp_user.errors import StoreError
from wpp_user.linux.fds import closing, identity, through


class Usage(NamedTuple):
    files: int = 0
    size: int = 0


def _freed_with(found: os.stat_result) -> int:
    """Holes take no space, and a file that has another name would stay."""
    return found.st_blocks * 512 if found.st_nlink == 1 else 0


def usage(top: bytes) -> Usage:
    """Leaves out what cannot be read, and what is removed meanwhile."""
    files = size = 0
    waiting = [] if os.path.islink(top) else [top]
    while waiting:
        with suppress(OSError), os.scandir(waiting.pop()) as names:
            for name in names:
                with suppress(OSError):
                    if name.is_dir(follow_symlinks=False):
                        waiting.append(name.path)
                    else:
                        size += _freed_with(name.stat(follow_symlinks=False))
                        files += 1
    return Usage(files, size)


def _open_up(path: bytes, parent: int | None) -> int:
    with closing(os.open(path, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)) as handle:
        if os.fstat(handle).st_mode & stat.S_IRWXU != stat.S_IRWXU:
            os.chmod(through(handle), stat.S_IRWXU)
        return os.open(through(handle), os.O_RDONLY | os.O_DIRECTORY)


def empty(top: bytes) -> Usage:
    """Removes all that is in a directory, and returns how much that was.

    Only one directory is open at a time, so the depth is not limited by the number of descriptors.
    """
    files = size = 0
    fd = _open_up(top, None)
    try:
        # From the top down to the open directory: each one's identity, and the names left in it.
        levels = [(identity(os.fstat(fd)), os.listdir(fd))]
        while levels[1:] or levels[0][1]:
            if not (names := levels[-1][1]):
                levels.pop()
                fd = _replace(fd, os.open("..", os.O_RDONLY | os.O_DIRECTORY, dir_fd=fd))
                if identity(os.fstat(fd)) != levels[-1][0]:
                    raise StoreError("a directory was moved while it was being removed; try again")
                os.rmdir(levels[-1][1].pop(), dir_fd=fd)
            elif stat.S_ISDIR((found := os.lstat(names[-1], dir_fd=fd)).st_mode):
                fd = _replace(fd, _open_up(os.fsencode(names[-1]), fd))
                levels.append((identity(os.fstat(fd)), os.listdir(fd)))
            else:
                os.unlink(names.pop(), dir_fd=fd)
                files, size = files + 1, size + _freed_with(found)
    finally:
        os.close(fd)
    return Usage(files, size)


def _replace(old: int, new: int) -> int:
    os.close(old)
    return new
