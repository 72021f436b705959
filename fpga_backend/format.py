"""The commit records, the catalog and the notes as bytes. docs/store-format.md describes them."""

from __future__ import annotations

import struct
from collections.abc import Iterable

import msgspec

from fpga_backend.errors import Damaged, Refused
from wpp_native.storage import lib

MAGIC = b"wpp\x1astor"
VERSION = 2
SLOT = lib.SLOT_BYTES
SECTOR = 512
NO_OWNER = bytes(16)
MAX_KEEP = 1000
MAX_NOTE = 1024
MAX_COUNTER = 2**62  # leaves room to count on from any stored sequence or generation number

_RECORD = struct.Struct("<8sII16sQQQIIQ")
_ENTRY = struct.Struct("<QqQQII" + "IIQ" * 3)
_NOTE = struct.Struct("<QI")
_CRC = struct.Struct("<I")

MAX_CATALOG = MAX_KEEP * _ENTRY.size


class Blob(msgspec.Struct, frozen=True):
    """Bytes of any length. If they are longer than a slot, this slot leads to the list of their slots."""

    slot: int = 0
    crc: int = 0
    length: int = 0


class Layout(msgspec.Struct, frozen=True):
    """Where a format has its two commit records, and from which slot on it has all else."""

    places: tuple[int, int]
    first_slot: int


# Format 2 has no other slot within 64 KiB of a record, since a write can spoil all of a physical block.
LAYOUTS = {1: Layout((0, 1), 2), 2: Layout((0, 16), 32)}


class Record(msgspec.Struct, frozen=True):
    """The OK bit: it says which generations the store holds."""

    version: int = VERSION
    slots: int = LAYOUTS[VERSION].first_slot
    owner: bytes = NO_OWNER
    sequence: int = 0
    oldest: int = 0
    newest: int = 0
    catalog: Blob = Blob()


class Entry(msgspec.Struct, frozen=True):
    """A generation, as the catalog lists it."""

    number: int
    time_ns: int
    stored_bytes: int
    written_bytes: int
    slots: int
    note_slot: int
    metadata: Blob
    regions: Blob
    directory: Blob


def _sealed(data: bytes, size: int) -> bytes:
    body = data.ljust(size - _CRC.size, b"\0")
    return body + _CRC.pack(lib.crc32c(body, len(body)))


def _is_sealed(data: bytes, size: int) -> bool:
    return data == _sealed(data[: size - _CRC.size], size)


def encode_record(record: Record) -> bytes:
    """A slot with a copy in every sector, so that a torn write leaves whole copies, old or new."""
    *fields, catalog = msgspec.structs.astuple(record)
    copy = _RECORD.pack(MAGIC, *fields, *msgspec.structs.astuple(catalog))
    return _sealed(copy, SECTOR) * (SLOT // SECTOR)


def decode_record(slot: bytes) -> Record | None:
    """The newest whole copy, if there is any."""
    records = []
    for copy in {slot[at : at + SECTOR] for at in range(0, len(slot), SECTOR)}:
        if not copy.startswith(MAGIC) or not _is_sealed(copy, SECTOR):
            continue
        _, version, slots, owner, sequence, oldest, newest, *catalog = _RECORD.unpack_from(copy)
        if version > VERSION:
            raise Refused(
                f"has store format {version}, and this wpp reads up to {VERSION}. Use a newer wpp for it."
            )
        if version in LAYOUTS and sequence < MAX_COUNTER and oldest <= newest < MAX_COUNTER:
            records.append(Record(version, slots, owner, sequence, oldest, newest, Blob(*catalog)))
    return max(records, key=lambda record: record.sequence, default=None)


def encode_entry(entry: Entry) -> bytes:
    *fields, metadata, regions, directory = msgspec.structs.astuple(entry)
    blobs = (field for blob in (metadata, regions, directory) for field in msgspec.structs.astuple(blob))
    return _ENTRY.pack(*fields, *blobs)


def encode_catalog(entries: Iterable[Entry]) -> bytes:
    return b"".join(map(encode_entry, entries))


def decode_catalog(data: bytes, record: Record) -> list[Entry]:
    if len(data) % _ENTRY.size:
        raise Damaged("the list of generations is malformed")
    entries = [
        Entry(f[0], f[1], f[2], f[3], f[4], f[5], Blob(*f[6:9]), Blob(*f[9:12]), Blob(*f[12:]))
        for f in _ENTRY.iter_unpack(data)
    ]
    numbers = [entry.number for entry in entries]
    ends = (numbers[0], numbers[-1]) if numbers else (0, record.newest)
    if numbers != sorted(set(numbers)) or ends != (record.oldest, record.newest) or 0 in numbers:
        raise Damaged("the list of generations is malformed")
    return entries


def encode_note(number: int, note: bytes) -> bytes:
    if len(note) > MAX_NOTE:
        raise ValueError(f"a note holds at most {MAX_NOTE} bytes")
    return _sealed(_NOTE.pack(number, len(note)) + note, _NOTE.size + MAX_NOTE + _CRC.size).ljust(SLOT, b"\0")


def decode_note(number: int, slot: bytes) -> bytes:
    """Empty unless it is whole."""
    note = slot[_NOTE.size :][: min(_NOTE.unpack_from(slot)[1], MAX_NOTE)]
    return note if slot == encode_note(number, note) else b""
