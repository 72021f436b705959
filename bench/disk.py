"""The bare disk as a contestant: a plain O_DIRECT copy between memory and a file."""

import mmap
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import machine
from bench.sizes import MIB

_THREADS, _CHUNK = 4, 4 * MIB


def _transfer(move: Callable[[int, list[memoryview], int], int], fd: int, memory: mmap.mmap) -> float:
    began = time.perf_counter()
    with memoryview(memory) as view, ThreadPoolExecutor(_THREADS) as threads:
        moved = sum(
            threads.map(lambda at: move(fd, [view[at : at + _CHUNK]], at), range(0, len(view), _CHUNK))
        )
    os.fdatasync(fd)
    if moved != len(memory):
        raise OSError("the disk is full")
    return time.perf_counter() - began


def copy(path: Path, size: int) -> tuple[float, float]:
    """Returns the times to write into space reserved ahead, and to read into new memory."""
    size += -size % mmap.PAGESIZE
    fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_DIRECT, 0o600)
    try:
        os.posix_fallocate(fd, 0, size)
        os.fsync(fd)
        with mmap.mmap(-1, size, mmap.MAP_PRIVATE) as source:
            source[:: mmap.PAGESIZE] = b"\1" * (size // mmap.PAGESIZE)
            writing = _transfer(os.pwritev, fd, source)
        machine.warm_memory(size)
        with mmap.mmap(-1, size, mmap.MAP_PRIVATE) as target:
            return writing, _transfer(os.preadv, fd, target)
    finally:
        os.close(fd)
        path.unlink()
        os.sync()
