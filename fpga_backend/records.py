"""Finds out from the two commit records what a device holds."""

from __future__ import annotations

import msgspec

from fpga_backend.device import Device
from fpga_backend.errors import Damaged, Refused
from fpga_backend.format import MAGIC, SLOT, Record, decode_record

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


def read_records(device: Device, *, fixed: bool) -> Records:
    size = device.size()
    start = device.read(0, min(size, 2 * SLOT))
    first, second = decode_record(start[:SLOT]), decode_record(start[SLOT:])
    if first and not (second and second.sequence > first.sequence):
        return Records(first, 0, second)
    if second:
        return Records(second, 1, first)
    if MAGIC in start:
        raise Damaged("both commit records are unreadable")
    if fixed:
        length = min(size, SIGNATURE_BYTES)
        if any(device.read(offset, length) != bytes(length) for offset in (0, size - length)):
            raise Refused(
                "holds something other than a wpp store, and was left alone. "
                "To use it all the same, fill its first and last MiB with zeros."
            )
    elif size > 2 * SLOT or any(start):
        raise Refused("is not a wpp store, or its start was overwritten. It was left alone.")
    return Records(Record(), 0, None)
