"""Finds out from the two commit records what a device holds."""

from __future__ import annotations

import operator

import msgspec

from fpga_backend.device import Device
from fpga_backend.errors import Damaged, Refused
from fpga_backend.format import LAYOUTS, MAGIC, SLOT, VERSION, Record, decode_record, encode_record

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
        """Damage may have hit the newest record, or a cut has spoilt the block that it was going to."""
        return self.formatted and self.other is None


def read_records(device: Device, *, fixed: bool, owner: bytes) -> Records:
    size = device.size()
    head = LAYOUTS[VERSION].first_slot * SLOT
    start = device.read(0, min(size, head))
    if records := _find_records(start):
        return records
    unformatted = len(start) in (layout.first_slot * SLOT for layout in LAYOUTS.values()) and _is_blank(
        start, owner
    )
    if not unformatted and any(MAGIC in _slot(start, at) for each in LAYOUTS.values() for at in each.places):
        raise Damaged("both commit records are unreadable" if size >= 2 * SLOT else "it was truncated")
    if fixed:
        ends = [(head, SIGNATURE_BYTES), (max(size - SIGNATURE_BYTES, head), size)]
        if not unformatted or any(device.read(a, b - a) != bytes(b - a) for a, b in ends):
            raise Refused(
                "holds something other than a wpp store, and was left alone. "
                "To use it all the same, fill its first and last MiB with zeros."
            )
    elif size and not (size == len(start) and unformatted):
        raise Refused("is not a wpp store, or its start was overwritten. It was left alone.")
    return Records(Record(owner=owner), 0, None)


def _slot(start: bytes, number: int) -> bytes:
    return start[number * SLOT : (number + 1) * SLOT]


def _find_records(start: bytes) -> Records | None:
    """The first place is the same in all formats. The second of a later one may hold a page in an earlier."""
    first = decode_record(_slot(start, 0))
    for version in [first.version] if first else LAYOUTS:
        second = decode_record(_slot(start, LAYOUTS[version].places[1]))
        if second and second.version != version:
            second = None
        if second and not (first and first.sequence >= second.sequence):
            return Records(second, 1, first)
        if first:
            return Records(first, 0, second)
    return None


def _is_blank(start: bytes, owner: bytes) -> bool:
    """Whether these are zeros, with perhaps some bytes of a new store's first record among them."""
    blanks = [encode_record(Record(version, each.first_slot, owner)) for version, each in LAYOUTS.items()]
    allowed = zip(bytes(SLOT), *blanks, strict=True)
    return not start[SLOT:].strip(b"\0") and all(map(operator.contains, allowed, start[:SLOT]))
