"""Copies and checksums of files: which a file gets, how they are made, and when they are still good."""

from __future__ import annotations

import fcntl
import os
import stat
import struct
import time
import zlib
from dataclasses import dataclass

from msgspec.structs import replace

from wpp_user.firmware import FileBytes, Firmware
from wpp_user.linux.arch import PAGE
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Job
from wpp_user.state.files import filesystems, record
from wpp_user.state.files.census import InodeKey, Seen
from wpp_user.state.files.extents import chunks, data_extents, whole_pages, without
from wpp_user.state.files.inodes import Version, birth, version
from wpp_user.state.files.record import Contents, Extents

MIB = 1 << 20
LARGEST_CODE = 1024 * MIB
LARGEST_MAPPED_DATA = 16 * MIB
LARGEST_WRITTEN = 4 * MIB
# A larger file that is only written, at its end, is taken to be a sequential output. The undo record keeps
# only its length and a few checksums, since reading all of it at each snapshot would stall the job.
LARGEST_OUTPUT = 2048 * MIB
ALL_SMALL_COPIES = 256 * MIB
LARGEST_DIGEST_AT_ONCE = MIB
LARGEST_DIGEST = 1024 * MIB

# Longer than the coarsest timestamps, which are FAT's.
_SETTLING_NS = 2 * 10**9
_SAMPLES, _SAMPLE_SIZE = 8, 4096
_ROUNDS_REMEMBERED = 3
_WAIT_AND_WRITE = 3  # For sync_file_range.


def digest(fd: int, end: int, start: int = 0, so_far: int = 0) -> int:
    for offset, length in chunks([(start, end)]):
        so_far = zlib.crc32(os.pread(fd, length, offset), so_far)
    return so_far


def samples(fd: int, size: int) -> int:
    """Covers the first and last block of so many bytes, and some between."""
    length, result = min(size, _SAMPLE_SIZE), 0
    for step in range(_SAMPLES):
        result = zlib.crc32(os.pread(fd, length, (size - length) * step // (_SAMPLES - 1)), result)
    return result


def runs(extents: Extents) -> bytes:
    return b"".join(struct.pack("<3Q", start, end, 1) for start, end in extents)


def pages_in(extents: Extents) -> int:
    return sum(end - start for start, end in extents) // PAGE


def begins_with_copy(firmware: Firmware, contents: Contents, size: int, fd: int) -> bool:
    """Whether the file's first `size` bytes are exactly those of the copy."""
    extra = without(data_extents(fd, size), contents.extents)
    if any(os.pread(fd, min(length, size - offset), offset).strip(b"\0") for offset, length in chunks(extra)):
        return False
    if os.fstat(fd).st_size == size or not size % PAGE:
        return firmware.same_bytes(contents.space, fd)
    # The copy's last page is padded with zeros, where the file has grown.
    with open(os.memfd_create("wpp"), "rb", buffering=0) as copy:
        os.ftruncate(copy.fileno(), size)
        firmware.get_pages(contents.space, FileBytes(copy.fileno(), skip_zeros=True), end=size)
        pieces = ((offset, min(length, size - offset)) for offset, length in chunks(contents.extents))
        return all(os.pread(fd, n, at) == os.pread(copy.fileno(), n, at) for at, n in pieces)


class Allowance:
    """Decides, file after file, which are copied."""

    def __init__(self) -> None:
        self._left = ALL_SMALL_COPIES
        self.copies_every_temporary = True

    def grants_copy(self, seen: Seen, size: int) -> bool:
        if is_only_copy(seen):
            is_large_output = seen.named and not seen.in_memory and seen.uses & record.CHANGES
            return self.copies_every_temporary or not is_large_output or size <= LARGEST_WRITTEN
        if seen.uses & record.RUNS:
            return size <= LARGEST_CODE
        if seen.uses & record.MAPS:
            largest = LARGEST_MAPPED_DATA
        elif seen.uses & (record.WRITES | record.UPDATES):
            largest = LARGEST_WRITTEN
        else:
            return False
        if size > min(largest, self._left):
            return False
        self._left -= size
        return True


def is_only_copy(seen: Seen) -> bool:
    """Whether the file is gone after a reboot."""
    return not seen.named or seen.in_memory or bool(seen.temporary_names) or seen.has_socket


def changes_unseen(seen: Seen) -> bool:
    """A store through a mapping need not touch the timestamps. On tmpfs, even the first one need not."""
    return bool(seen.uses & (record.CHANGES | record.SHARES if seen.in_memory else record.STORES))


def timestamps_vouch(seen: Seen) -> bool:
    """Whether a mapping that came and went between two looks must have left a trace.

    A disk's file system sets the timestamps at the first store to a clean page, and tmpfs does not. What
    lies under an overlay or FUSE is unknown, which matters where the save has the only copy.
    """
    return not seen.in_memory and (seen.named or seen.magic in filesystems.DISKS)


def clean_pages(fd: int) -> None:
    """Makes the next store through any mapping fault, and that sets the timestamps."""
    syscall("sync_file_range", fd, 0, 0, _WAIT_AND_WRITE)


def written_path(seen: Seen) -> bytes | None:
    """The name of a file that the job may be writing to, or of its working directory and a slash."""
    if not seen.stat or seen.kind != "named" or seen.in_memory:
        return None
    if seen.entered:
        return None if os.statvfs(seen.source).f_flag & os.ST_RDONLY else os.path.join(seen.link, b"")
    return seen.link if seen.uses & record.CHANGES and stat.S_ISREG(seen.stat.st_mode) else None


def _is_sealed(seen: Seen, fd: int) -> bool:
    return seen.kind == "memfd" and bool(fcntl.fcntl(fd, fcntl.F_GET_SEALS) & fcntl.F_SEAL_WRITE)


def has_settled(found: os.stat_result) -> bool:
    return abs(time.time_ns() - found.st_ctime_ns) > _SETTLING_NS


@dataclass(eq=False)
class Entry:
    """What is known of one version of a file."""

    version: Version
    born: int
    contents: Contents
    stale: Contents  # Of an earlier version, or of this one while it could change unseen.
    idle_rounds: int = 0
    digested: tuple[int, int] = 0, 0  # How far the background has come, and with what result.
    sealed: bool = False  # Whether it was sealed against writing before it was copied.

    def must_be_compared(self, seen: Seen) -> bool:
        return not (self.sealed or timestamps_vouch(seen))

    @property
    def space(self) -> int:
        return self.contents.space or self.stale.space


class Library:
    """Remembers between saves what has been copied and summed."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._firmware = job.firmware
        self._entries: dict[InodeKey, Entry] = {}

    def remember(self, found: os.stat_result, born: int, contents: Contents) -> None:
        self._entries[found.st_dev, found.st_ino, False] = Entry(version(found), born, contents, Contents())

    def entry(self, seen: Seen, found: os.stat_result, *, at_save: bool = False) -> Entry:
        """Its `contents` are true of the file as it is now; unless `at_save`, as far as timestamps tell."""
        key = seen.key
        entry = self._entries.get(key)
        if (
            not entry
            or entry.version != version(found)
            or not entry.contents.settled
            or changes_unseen(seen)
            or (at_save and entry.must_be_compared(seen))
        ):
            stale = Contents() if not entry else entry.contents if entry.contents.space else entry.stale
            settled = has_settled(found) and not changes_unseen(seen)
            entry = Entry(version(found), birth(seen.source), Contents(settled=settled), stale)
            self._entries[key] = entry
        entry.idle_rounds = 0
        return entry

    def missing_pages(self, contents: Contents) -> int | None:
        """None if there is no such copy: a reset drops all spaces."""
        if not contents.space:
            return None
        counts = self._firmware.counts(contents.space)
        return counts.pending if counts.stored + counts.pending == pages_in(contents.extents) else None

    def copy(self, seen: Seen, entry: Entry, fd: int, *, strict: bool) -> None:
        """Unless `strict`, pages may be left pending."""
        size = entry.version[0]
        if self.missing_pages(entry.contents) is None:
            entry.sealed = _is_sealed(seen, fd)
            if entry.contents.settled and not seen.in_memory:
                clean_pages(fd)
            extents = data_extents(fd, size) if size > PAGE else [(0, whole_pages(size))][:size]
            stale, entry.stale = entry.stale, Contents()
            # Comparing costs as much as copying. It saves room if the file was only renamed, or left alone.
            same = (
                (entry.contents.settled or not seen.uses & record.CHANGES)
                and stale.extents == extents
                and self.missing_pages(stale) == 0
                and self._firmware.same_bytes(stale.space, fd)
            )
            space = stale.space or self._job.new_space()
            if not same:
                self._firmware.sample(space, runs(extents))
            entry.contents = replace(entry.contents, space=space, extents=extents)
        self._firmware.store_pages({entry.contents.space: FileBytes(fd)}, strict=strict)

    def sum_up(self, entry: Entry, fd: int) -> None:
        size = entry.version[0]
        if size <= LARGEST_DIGEST_AT_ONCE:
            entry.contents = replace(entry.contents, digest=digest(fd, size))
        else:
            entry.contents = replace(entry.contents, samples=samples(fd, size))

    def digest_more(self, entry: Entry, fd: int, most: int) -> int:
        """Returns how many bytes it has read."""
        size, (start, so_far) = entry.version[0], entry.digested
        end = min(size, start + most)
        entry.digested = end, digest(fd, end, start, so_far)
        if end == size:
            entry.contents = replace(entry.contents, digest=entry.digested[1])
        return end - start

    def end_round(self) -> None:
        """Forgets the files that have not been seen for a while."""
        for key, entry in list(self._entries.items()):
            entry.idle_rounds += 1
            if entry.idle_rounds > _ROUNDS_REMEMBERED:
                del self._entries[key]
                if space := entry.space:
                    self._firmware.drop_space(space)


def is_summed(contents: Contents) -> bool:
    return contents.digest is not None or contents.samples is not None
