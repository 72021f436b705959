"""Describes a tree of files, so that two can be compared."""

import hashlib
import os
import stat
from pathlib import Path

PYTHON = "/usr/bin/python3"


def describe(top):
    """For each path: its mode, link count, contents, extended attributes, and the first name of its inode."""
    found, first_names = {}, {}
    for path in sorted(Path(top).rglob("*")):
        name, about = str(path.relative_to(top)), path.lstat()
        contents = attributes = None
        if stat.S_ISLNK(about.st_mode):
            contents = os.readlink(path)
        else:
            attributes = {key: os.getxattr(path, key) for key in os.listxattr(path)}
        if stat.S_ISREG(about.st_mode):
            contents = about.st_size, hashlib.sha256(path.read_bytes()).hexdigest()[:16]
        found[name] = (
            stat.filemode(about.st_mode),
            about.st_nlink,
            contents,
            attributes,
            first_names.setdefault(about.st_ino, name),
        )
    return found
