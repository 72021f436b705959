"""Sorted lists of byte ranges in a file."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator

from wpp_user.linux.arch import PAGE
from wpp_user.state.files.record import Extents

CHUNK = 1 << 20


def whole_pages(size: int) -> int:
    return size + -size % PAGE


def merged(extents: Extents) -> Extents:
    result: Extents = []
    for start, end in sorted(extents):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(end, result[-1][1])
        elif start < end:
            result.append((start, end))
    return result


def without(extents: Extents, taken: Extents) -> Extents:
    """Both lists are sorted."""
    result: Extents = []
    index = 0
    for start, end in extents:
        while index < len(taken) and taken[index][0] < end:
            low, high = taken[index]
            if start < low:
                result.append((start, low))
            start = max(start, high)
            if high > end:
                break
            index += 1
        if start < end:
            result.append((start, end))
    return result


def data_extents(fd: int, size: int) -> Extents:
    """The pages that are not holes."""
    found: Extents = []
    position, end = os.lseek(fd, 0, os.SEEK_CUR), 0
    try:
        while end < size and (start := os.lseek(fd, end, os.SEEK_DATA)) < size:
            end = min(os.lseek(fd, start, os.SEEK_HOLE), size)
            found.append((start - start % PAGE, whole_pages(end)))
    except OSError as error:
        if error.errno != errno.ENXIO:
            found = [(0, whole_pages(size))]
    finally:
        os.lseek(fd, position, os.SEEK_SET)
    return merged(found)


def chunks(extents: Extents, step: int = CHUNK) -> Iterator[tuple[int, int]]:
    """The offset and length of each piece."""
    for start, end in extents:
        for offset in range(start, end, step):
            yield offset, min(step, end - offset)


def copy_bytes(source: int, sink: int, extents: Extents, shift: int = 0) -> None:
    for offset, length in chunks(extents):
        data = memoryview(os.pread(source, length, offset))
        done = 0
        while done < len(data):
            done += os.pwrite(sink, data[done:], offset + shift + done)
