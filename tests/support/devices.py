"""Places for a store that a test makes for itself."""

import os
import subprocess
from contextlib import contextmanager

MIB = 1 << 20


def preallocated(job, name="device", mib=32):
    path = job.root / name
    with open(path, "wb") as file:
        os.posix_fallocate(file.fileno(), 0, mib * MIB)
    path.chmod(0o644)
    job.account.own(path)
    return path


@contextmanager
def loop_device(job):
    """Yields a node of the test's own for it, so that its owner and mode are the test's to change."""
    attach = ["losetup", "--find", "--show", preallocated(job, "disk.img")]
    name = subprocess.run(attach, check=True, capture_output=True, text=True).stdout.strip()
    try:
        found = os.stat(name)
        os.mknod(job.root / "disk", found.st_mode & ~0o177, found.st_rdev)
        job.account.own(job.root / "disk")
        yield job.root / "disk"
    finally:
        subprocess.run(["losetup", "--detach", name], check=True)
