"""Describes the machine, and puts its memory and caches into the same state for every contestant."""

import mmap
import os
import platform
import re
import subprocess
from pathlib import Path

import psutil

import wpp_user
from wpp_user.text import size


def warm_memory(wanted: int) -> None:
    """Touches and frees memory, which the kernel then hands out first.

    A virtual machine's host supplies a page when it is first touched, and may take it back seconds after
    it is freed. So this belongs right before a timed step.
    """
    pages = min(wanted * 5 // 4, psutil.virtual_memory().available * 3 // 4) // mmap.PAGESIZE
    with mmap.mmap(-1, pages * mmap.PAGESIZE, mmap.MAP_PRIVATE) as memory:
        memory.madvise(mmap.MADV_HUGEPAGE)
        memory[:: mmap.PAGESIZE] = b"\1" * pages


def _files(directory: Path) -> list[Path]:
    return [path for path in directory.rglob("*") if path.is_file()]


def _sync(path: Path, *, forget: bool = False) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
        if forget:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(fd)


def make_durable(directory: Path) -> None:
    for path in [*_files(directory), directory]:
        _sync(path)


def drop_cache(directory: Path) -> None:
    for path in _files(directory):
        _sync(path, forget=True)


def _version(argv: list[str | Path], pattern: str) -> str:
    try:
        found = re.search(pattern, subprocess.run(argv, capture_output=True, text=True).stdout)
    except OSError:
        found = None
    return found[1] if found else "unknown"


def describe(directory: Path, criu: Path | None) -> dict[str, str]:
    cpu = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", cpu)
    mounts = [each for each in psutil.disk_partitions(all=True) if directory.is_relative_to(each.mountpoint)]
    mount = max(reversed(mounts), key=lambda each: len(each.mountpoint))
    commit = _version(["git", "-C", Path(__file__).parent, "describe", "--always", "--dirty"], r"(\S+)")
    facts = {
        "processor": model[1] if model else platform.machine(),
        "cores": str(len(os.sched_getaffinity(0))),
        "virtual": "yes" if " hypervisor" in cpu else "no",
        "memory": size(psutil.virtual_memory().total),
        "disk": f"{mount.fstype} on {mount.device}",
        "kernel": platform.release(),
        "wpp": f"{wpp_user.__version__} ({commit})",
        "Python": platform.python_version(),
        "Redis": _version(["redis-server", "--version"], r"v=(\S+)"),
        "7-Zip": _version(["7z"], r"7-Zip.*? (\d+\.\d+)"),
    }
    if criu:
        facts["CRIU"] = _version([criu, "--version"], r"Version: (\S+)")
    return facts
