"""Describes a directory so that two can be compared. It also runs alone, as a script in the guest."""

import hashlib
import json
import stat
import sys
from pathlib import Path


def describe_tree(top: Path) -> dict[str, str]:
    """The type, mode and contents of each name, and which names are links to one file."""
    described = {}
    first_names: dict[int, str] = {}
    for path in sorted(top.rglob("*")):
        name, status = str(path.relative_to(top)), path.lstat()
        words = [stat.filemode(status.st_mode)]
        if stat.S_ISLNK(status.st_mode):
            words.append(f"points to {path.readlink()}")
        elif stat.S_ISREG(status.st_mode):
            words.append(f"{status.st_size} bytes, SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()}")
            words.append(f"{status.st_nlink} links, first {first_names.setdefault(status.st_ino, name)}")
        described[name] = ", ".join(words)
    return described


if __name__ == "__main__":
    print(json.dumps(describe_tree(Path(sys.argv[1]))))
