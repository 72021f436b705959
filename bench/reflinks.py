"""A file system with reflinks, for the experiments whose cost depends on them."""

import dataclasses
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from bench.run import Run

DISK, XFS = "disk", "XFS"


def _succeeds(*argv: object) -> bool:
    return subprocess.run([str(word) for word in argv], stdout=subprocess.DEVNULL).returncode == 0


@contextmanager
def file_systems(run: Run) -> Iterator[dict[str, Run]]:
    """The run on its own disk and, with root and xfsprogs, on an XFS in a file on that disk."""
    image, point = run.directory / "xfs.img", run.directory / "xfs"
    point.mkdir()
    with open(image, "wb") as file:
        file.truncate(32 << 30)
    mounted = (
        os.geteuid() == 0
        and shutil.which("mkfs.xfs") is not None
        and _succeeds("mkfs.xfs", "-m", "reflink=1", image)
        and _succeeds("mount", "-o", "loop", image, point)
    )
    if not mounted:
        print("XFS is left out: it needs root, xfsprogs and a kernel that has it.")
        yield {DISK: run}
        return
    try:
        yield {DISK: run, XFS: dataclasses.replace(run, directory=point)}
    finally:
        _succeeds("umount", "--lazy", point)
