"""One file of checksummed entries, which is only ever appended to."""

from __future__ import annotations

import os
import struct
import threading
import zlib
from typing import NamedTuple

import msgspec

from wpp_user.errors import StoreDamaged
from wpp_user.text import shown
from wpp_user.undo.entries import Entry, Header

# A mark, the checksum of the rest, the entry's length, and how much of the log was durable before it.
_FRAME, _MARK = struct.Struct("<4sIIQ"), b"undo"
_CHECKED_FROM = 8
# Zeros are written ahead. A flush that makes the file longer would wait for the file system's journal.
_FIRST_STEP, _LARGEST_STEP = 16 << 10, 1 << 20

_ENCODER, _DECODER = msgspec.msgpack.Encoder(), msgspec.msgpack.Decoder(Entry)


def sync_directory(path: bytes) -> None:
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


class Log:
    """The file is made with the first entry. Any thread may append and sync."""

    def __init__(self, path: bytes, number: int, header: Header) -> None:
        self.path, self.number, self._header = path, number, header
        self.size = 0  # Of the file.
        self.durable = 0
        self._fd = -1
        self._end = self._count = 0
        self._lock = threading.Lock()

    @property
    def exists(self) -> bool:
        return self.size > 0

    def append(self, entry: Entry) -> int:
        """Returns the entry's index. It outlasts this process, but only `sync` makes it outlast the power."""
        with self._lock:
            if not self._count:
                self._fd = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o600)
                self._write(self._header)
            return self._write(entry)

    def _write(self, entry: Entry) -> int:
        body = _ENCODER.encode(entry)
        checked = _FRAME.pack(_MARK, 0, len(body), self.durable)[_CHECKED_FROM:] + body
        framed = _MARK + struct.pack("<I", zlib.crc32(checked)) + checked
        end = self._end + len(framed)
        if end > self.size:
            self.size = end + min(max(end, _FIRST_STEP), _LARGEST_STEP)
            framed = framed.ljust(self.size - self._end, b"\0")
        done = 0
        while done < len(framed):
            done += os.pwrite(self._fd, framed[done:], self._end + done)
        self._end, self._count = end, self._count + 1
        return self._count - 1

    def sync(self) -> None:
        with self._lock:
            if self.durable < self._end:
                os.fdatasync(self._fd)
                if not self.durable:
                    sync_directory(os.path.dirname(self.path))
                self.durable = self._end

    def touch(self) -> None:
        with self._lock:
            if self._fd >= 0:
                os.utime(self._fd)

    def close(self) -> None:
        with self._lock:
            if self._fd >= 0:
                os.close(self._fd)
            self._fd = -1


class Contents(NamedTuple):
    entries: list[Entry]  # The header first; none if a power cut came as the file was made.
    length: int


def read(path: bytes) -> Contents:
    """A power cut may have torn the entries after the last flush. Any other flaw is damage."""
    with open(path, "rb") as file:
        data = file.read()
    entries, at = [], 0
    while frame := _frame_at(data, at):
        try:
            entries.append(_DECODER.decode(frame[0]))
        except msgspec.DecodeError:
            raise StoreDamaged(f"{shown(path)} cannot be read; a newer wpp may have written it") from None
        at += _FRAME.size + len(frame[0])
    later = at
    while (later := data.find(_MARK, later + 1)) >= 0:
        if (frame := _frame_at(data, later)) and frame[1] > at:
            raise StoreDamaged(f"{shown(path)} is damaged at byte {at}")
    return Contents(entries, at)


def _frame_at(data: bytes, at: int) -> tuple[bytes, int] | None:
    if at + _FRAME.size > len(data):
        return None
    mark, checksum, length, durable = _FRAME.unpack_from(data, at)
    if mark != _MARK:
        return None
    checked = data[at + _CHECKED_FROM : at + _FRAME.size + length]
    return (checked[_FRAME.size - _CHECKED_FROM :], durable) if zlib.crc32(checked) == checksum else None
