"""Finds out from the two commit records what a device holds."""

from __future__ import annotations

import msgspec

from fpga_backend.device import Device
from fpga_backend.errors import Damaged, Refused
from fpga_backend.format import MAGIC, SLOT, Record, decode_record, encode_record

# Partition tables, file systems, RAID and volume managers keep their signatures this near to either end.
SIGNATURE_BYTES = 1 << 20


class Records(msgspec.Struct, frozen=True):
    current: Record
    place: int
    other: Record | None

    @property
    def formatted(self) -> bool:
        """Formatting writes sequence 0 to the first place and then sequence 1 to the second."""
        return self.current.sequence > 0

    @property
    def lost_one(self) -> bool:
        """A torn write leaves whole copies, so this is damage, and it may have hit the newest record."""
        return self.formatted and self.other is None


def read_records(device: Device, *, fixed: bool, owner: bytes) -> Records:
    size = device.size()
    start = device.read(0, min(size, 2 * SLOT))
    first, second = decode_record(start[:SLOT]), decode_record(start[SLOT:])
    if first and not (second and second.sequence > first.sequence):
        return Records(first, 0, second)
    if second:
        return Records(second, 1, first)
    blank = Record(owner=owner)
    unformatted = len(start) == 2 * SLOT and _is_part_of(start, encode_record(blank) + bytes(SLOT))
    if MAGIC in start and not unformatted:
        raise Damaged("both commit records are unreadable" if size >= 2 * SLOT else "it was truncated")
    if fixed:
        ends = [(2 * SLOT, SIGNATURE_BYTES), (max(size - SIGNATURE_BYTES, 2 * SLOT), size)]
        if not unformatted or any(device.read(a, b - a) != bytes(b - a) for a, b in ends):
            raise Refused(
                "holds something other than a wpp store, and was left alone. "
                "To use it all the same, fill its first and last MiB with zeros."
            )
    elif size and not (size == 2 * SLOT and unformatted):
        raise Refused("is not a wpp store, or its start was overwritten. It was left alone.")
    return Records(blank, 0, None)


def _is_part_of(found: bytes, written: bytes) -> bool:
    """Whether these are zeros, with perhaps some of the written bytes among them."""
    return all(byte in (0, expected) for byte, expected in zip(found, written, strict=True))
