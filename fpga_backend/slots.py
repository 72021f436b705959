"""The device as checksummed slots, and byte strings kept in them."""

from __future__ import annotations

import errno
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from fpga_backend.device import Device
from fpga_backend.errors import Damaged, Fault, check
from fpga_backend.format import SLOT, Blob
from wpp_native.storage import ffi, lib

_REF = struct.Struct("<II")


def slots_for(length: int) -> int:
    return -(-length // SLOT)


def _refs(packed: bytes | bytearray) -> tuple[Any, int]:
    return ffi.from_buffer("struct ref[]", packed), len(packed) // _REF.size


class Usage(NamedTuple):
    """In slots. All from `end` on are holes, for which the disk holds no room."""

    end: int
    used: int
    free: int
    holes: int


class Slots:
    """Hands out slots, and takes them back once no kept generation uses them. See native/store/api.h."""

    def __init__(self, device: Device, first: int, count: int, *, fixed: bool, epochs: int) -> None:
        limit = min(device.size() // SLOT, lib.MAX_SLOTS) if fixed else lib.MAX_SLOTS
        self.handle = lib.store_open(device.handle, first, min(count, limit), limit, fixed, epochs)
        if not self.handle:
            raise Fault(lib.OP_ALLOCATE, errno.ENOMEM)
        self._working: dict[str, tuple[bytes, Blob, bytes]] = {}

    def close(self) -> None:
        handle, self.handle = self.handle, None
        if handle is not None:
            lib.store_close(handle)

    def __len__(self) -> int:
        return lib.store_slots(self.handle)

    def put(self, name: str, data: bytes) -> Blob:
        """Writes the working blob of that name, unless it holds those bytes already."""
        if name in self._working and self._working[name][0] == data:
            return self._working[name][1]
        self.drop(name)
        used, level = b"", data
        try:
            while level and (not used or len(level) > _REF.size):
                refs = bytearray(slots_for(len(level)) * _REF.size)
                check(lib.store_write(self.handle, level, len(level), _refs(refs)[0]))
                level = bytes(refs)
                used += level
        except Fault:
            lib.store_release(self.handle, *_refs(used))
            raise
        slot, crc = _REF.unpack(level) if data else (0, 0)
        self._working[name] = (data, Blob(slot, crc, len(data)), used)
        return self._working[name][1]

    def drop(self, name: str) -> None:
        if name in self._working:
            lib.store_release(self.handle, *_refs(self._working.pop(name)[2]))

    def get(self, blob: Blob, limit: int) -> bytes:
        return self._read(self._levels(blob, limit)[0], blob.length)

    def hold(self, blob: Blob, limit: int, epoch: int) -> None:
        """Keeps the slots of a blob that was committed earlier from being handed out."""
        lib.store_hold(self.handle, *_refs(b"".join(self._levels(blob, limit))), epoch)

    def _levels(self, blob: Blob, limit: int) -> list[bytes]:
        """The refs of the blob's data, then the refs of those refs, and so on up to its root."""
        if blob.length > min(limit, len(self) * SLOT):
            raise Damaged("a stored length is too large")
        if blob.length <= SLOT:
            return [_REF.pack(blob.slot, blob.crc) if blob.length else b""]
        index = Blob(blob.slot, blob.crc, slots_for(blob.length) * _REF.size)
        above = self._levels(index, limit)
        return [self._read(above[0], index.length), *above]

    def _read(self, refs: bytes, length: int) -> bytes:
        data = bytearray(slots_for(length) * SLOT)
        check(lib.store_read(self.handle, *_refs(refs), ffi.from_buffer(data)))
        return bytes(memoryview(data)[:length])

    def drain(self) -> None:
        check(lib.store_drain(self.handle))

    def barrier(self) -> None:
        check(lib.store_barrier(self.handle))

    def settle(self) -> None:
        """Leaves the next barrier as little to do as possible. Costs nothing if nothing was written."""
        check(lib.store_prime(self.handle))
        if lib.store_unsynced(self.handle):
            self.barrier()

    def recover(self) -> bool:
        """Whether a write or barrier has failed, so that nothing written since the last commit counts."""
        failed = lib.store_recover(self.handle)
        for name in list(self._working) if failed else ():
            self.drop(name)
        return failed

    def seal(self) -> int:
        epoch = ffi.new("uint32_t *")
        check(lib.store_seal(self.handle, epoch))
        return int(epoch[0])

    def expire_before(self, epoch: int) -> None:
        lib.store_expire_before(self.handle, epoch)

    def reserve(self, count: int, step: int) -> bool:
        """Grows by at most `step` slots. Returns whether `count` are free now."""
        enough = ffi.new("bool *")
        check(lib.store_reserve(self.handle, count, step, enough))
        return bool(enough[0])

    def spread(self, most: int) -> None:
        """Grows towards `most` slots if the free ones are too scattered for large writes."""
        check(lib.store_spread(self.handle, most))

    def usage(self) -> Usage:
        found: Any = ffi.new("struct usage *")
        lib.store_usage(self.handle, found)
        return Usage(found.end, found.used, found.free, found.holes)

    def note_hole(self, start: int, end: int) -> None:
        lib.store_note_hole(self.handle, min(start, len(self)), min(end, len(self)))

    def punch(self, keep: int, shortest: int, stop: Callable[[], bool]) -> None:
        """Makes holes of runs of at least `shortest` free slots, the last first, until `keep` are free."""
        below = ffi.new("uint32_t *", len(self))
        while below[0] and (excess := self.usage().free - keep) > 0 and not stop():
            check(lib.store_punch(self.handle, below, shortest, excess))

    def truncate(self, least: int) -> None:
        check(lib.store_truncate(self.handle, min(least, len(self))))

    def runs_taken(self) -> int:
        """How many runs of slots have been handed out. Each takes a command to write."""
        return lib.store_runs_taken(self.handle)

    def scatter(self) -> float:
        """How many runs each of the next slots is expected to add."""
        return lib.store_scatter(self.handle)

    def missing_bytes(self) -> int:
        """How much more room the last failed attempt to grow needed."""
        return lib.store_missing(self.handle) * SLOT
