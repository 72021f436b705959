"""What the firmware's events act on: the working tables and the store behind them."""

from __future__ import annotations

import contextlib

import msgspec

from fpga_backend.errors import Damaged
from fpga_backend.format import Entry
from fpga_backend.store import Store
from wpp_user.firmware.pages import MAX_DIRECTORY, PageTable, Progress, hold_pages
from wpp_user.firmware.regions import MAX_REGION_BYTES, RegionTable, decode_spaces
from wpp_user.firmware.speed import Average, WriteSpeed

MAX_METADATA = 1 << 30


class Generation(msgspec.Struct, frozen=True):
    """A save. If damage has left nothing of it but its number, the other fields are empty."""

    number: int
    time_ns: int = 0
    stored_bytes: int = 0
    written_bytes: int = 0
    note: bytes = b""


class Sealed(msgspec.Struct, frozen=True):
    """All of a generation, as it was at one moment. The directory leads to pages that are in their slots."""

    metadata: bytes
    regions: bytes
    directory: bytes
    stored_bytes: int
    written_bytes: int


class State:
    def __init__(self, store: Store, keep: int) -> None:
        self.store = store
        self.keep = keep
        self.progress = Progress()
        self.pages = PageTable(store.slots, self.progress)
        self.spaces: dict[int, RegionTable] = {}
        self.metadata = b""
        self.restored: int | None = None
        self.sealed: Sealed | None = None  # Until its slots may have been given up.
        self.write_speed = WriteSpeed(store)
        self.commit_time = Average(0.01)

    def space(self, space: int) -> RegionTable:
        table = self.spaces.get(space)
        return self.spaces.setdefault(space, RegionTable()) if table is None else table

    def clear(self) -> None:
        self.pages.clear()
        self.spaces, self.metadata, self.restored = {}, b"", None

    def generation(self, entry: Entry) -> Generation:
        note = self.store.note(entry)
        return Generation(entry.number, entry.time_ns, entry.stored_bytes, entry.written_bytes, note)

    def prepare(self) -> None:
        """Must precede a write."""
        self.store.prepare(self._hold)

    def _hold(self, entry: Entry, epoch: int) -> None:
        slots = self.store.slots
        sections = {
            entry.metadata: MAX_METADATA,
            entry.regions: MAX_REGION_BYTES,
            entry.directory: MAX_DIRECTORY,
        }
        # A damaged generation can never be restored, so it does not matter what becomes of its slots.
        with contextlib.suppress(Damaged):
            for blob, limit in sections.items():
                slots.hold(blob, limit, epoch)
            hold_pages(slots, slots.get(entry.directory, MAX_DIRECTORY), epoch)

    def spread(self) -> None:
        """Trades room for long runs of free slots, within what the kept generations may take anyway."""
        self.store.slots.spread(self.slots_for_speed())

    def slots_for_speed(self) -> int:
        counts = self.pages.count()
        return int((self.keep + 1.45) * (counts.slots + counts.pending))

    def recover(self) -> None:
        """After a failed write or barrier, all that was stored since the last commit is pending again."""
        if self.store.slots.recover():
            self.sealed = None
            self.pages.distrust()

    def read_metadata(self, entry: Entry) -> bytes:
        return self.store.slots.get(entry.metadata, MAX_METADATA)

    def read_tables(self, entry: Entry) -> tuple[dict[int, RegionTable], PageTable]:
        slots = self.store.slots
        pages = PageTable(slots, self.progress)
        pages.load(slots.get(entry.directory, MAX_DIRECTORY))
        return decode_spaces(slots.get(entry.regions, MAX_REGION_BYTES)), pages
