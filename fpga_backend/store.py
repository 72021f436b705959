"""Generations on a device: listing, committing and forgetting them."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable

from fpga_backend.device import Device
from fpga_backend.errors import BackendError, Damaged, Fault, Missing, Refused
from fpga_backend.format import (
    LAYOUTS,
    MAX_CATALOG,
    NO_OWNER,
    SLOT,
    Blob,
    Entry,
    Record,
    decode_catalog,
    decode_note,
    encode_catalog,
    encode_note,
    encode_record,
)
from fpga_backend.records import Records, read_records
from fpga_backend.slots import Slots, slots_for
from fpga_backend.spare import SpareRoom
from wpp_native.storage import lib

MIN_DEVICE = 1 << 20
_OPEN_ATTEMPTS = 20
# Each hole costs a call, so the long ones come first, and the shortest only when the job has ended.
_LONG_HOLE, _SHORT_HOLE = 256, 16
_SECONDS_FOR_SHORT_HOLES = 1.0


class Store:
    """`entries` are the kept generations, oldest first. `lost` is the number of a newer one that damage
    keeps from being listed, with the reason."""

    def __init__(self, device: Device, *, read_only: bool, owner: bytes | None) -> None:
        if owner is not None and len(owner) != len(NO_OWNER):
            raise ValueError(f"an owner is {len(NO_OWNER)} bytes")
        self.device = device
        self.fixed = owner is not None or device.is_block
        self._owner = owner or NO_OWNER
        self._read_only = read_only
        self._ready = False
        self._notes: dict[int, bytes] = {}
        self._spare = SpareRoom()
        self._unconfirmed_slots = 0  # The most that a record names whose commit has failed.
        self.entries: list[Entry] = []
        self.lost: tuple[int, str] | None = None
        if self.fixed and device.size() < MIN_DEVICE:
            raise Refused("is smaller than 1 MiB. Give it its full size first, for example with fallocate.")
        self._read_catalog()
        if (
            (self.entries or self.lost)
            and self._owner != self._record.owner
            and not (read_only and not owner)
        ):
            raise Refused("holds the saves of another job. Remove them with wpp rm, or choose another place.")
        if not read_only:
            device.make_private(external=self.fixed, empty=not self.entries)
        # Each listed generation stands for one epoch of the slots.
        self._epochs = {entry.number: epoch for epoch, entry in enumerate(self.entries, 1)}
        self.slots = self._new_slots(self._record, len(self.entries))

    def close(self) -> None:
        self.slots.close()
        self.device.close()

    def size(self) -> int:
        """How many bytes of the device the store takes."""
        return len(self.slots) * SLOT if self.fixed else self.device.size()

    def _new_slots(self, record: Record, epochs: int) -> Slots:
        count = record.slots if self.fixed else self.device.size() // SLOT
        return Slots(self.device, self._layout.first_slot, count, fixed=self.fixed, epochs=epochs)

    def _read_records(self) -> Records:
        return read_records(self.device, fixed=self.fixed, owner=self._owner)

    def _read_catalog(self) -> None:
        records = self._read_records()
        for _ in range(_OPEN_ATTEMPTS):
            self._list(records)
            # A writer may have moved on and recycled what the record points to.
            if not self.lost or records == (records := self._read_records()):
                break

    def _list(self, records: Records) -> None:
        current = self._record = records.current
        # A store keeps the format that it was made with.
        self._layout = LAYOUTS[current.version]
        self._place, self._formatted = records.place, records.formatted
        self._catalogs = [record.catalog for record in (current, records.other) if record]
        self.entries, self.lost = [], None
        with contextlib.closing(self._new_slots(current, 0)) as slots:
            try:
                self.entries = decode_catalog(slots.get(current.catalog, MAX_CATALOG), current)
            except Damaged as damage:
                self.lost = (max(current.newest, 1), self._truncation(current.slots) or str(damage))
                with contextlib.suppress(Damaged):
                    if other := records.other:
                        listed = decode_catalog(slots.get(other.catalog, MAX_CATALOG), other)
                        self.entries = [e for e in listed if current.oldest <= e.number < current.newest]
        if records.lost_one:
            self.lost = (
                current.newest + 1,
                self._truncation(current.slots) or "its commit record is unreadable, or was never completed",
            )
        self._number = self.lost[0] if self.lost else current.newest

    def _truncation(self, slots: int) -> str | None:
        size = self.device.size()
        return f"it was truncated from {slots * SLOT} to {size} bytes" if size < slots * SLOT else None

    def entry(self, number: int) -> Entry:
        if self.lost and number == self.lost[0]:
            raise Damaged(self.lost[1])
        for entry in self.entries:
            if entry.number == number:
                if reason := self._truncation(entry.slots):
                    raise Damaged(reason)
                return entry
        kept = ", ".join(str(entry.number) for entry in self.entries[-10:])
        raise Missing(f"has no generation {number}; its newest are {kept}." if kept else "holds no save.")

    def was_recycled(self, number: int) -> bool:
        """Whether another process has dropped that generation since this one listed it."""
        if not self._read_only:
            return False
        with contextlib.suppress(BackendError):
            now = self._read_records().current
            return now.sequence > self._record.sequence and not 0 < now.oldest <= number
        return False

    def note(self, entry: Entry) -> bytes:
        if (note := self._notes.get(entry.number)) is None:
            try:
                note = decode_note(entry.number, self.device.read(entry.note_slot * SLOT, SLOT))
            except BackendError:
                return b""
        return note

    def prepare(self, hold_sections: Callable[[Entry, int], None]) -> None:
        """Must precede the first write. `hold_sections` holds a generation's slots for the given epoch."""
        if self._ready:
            return
        self._require_writer()
        for entry in reversed(self.entries):
            self.slots.hold(Blob(entry.note_slot, 0, SLOT), SLOT, self._epochs[entry.number])
            hold_sections(entry, self._epochs[entry.number])
        for catalog in self._catalogs:
            with contextlib.suppress(Damaged):
                self.slots.hold(catalog, MAX_CATALOG, len(self.entries))
        self._format()
        # The last writer may have died before its record was durable. What that frees is not free yet.
        self.slots.barrier()
        if not self.fixed:
            self.device.sync_name()
            for start, end in self.device.holes():
                self.slots.note_hole(slots_for(start), end // SLOT)
        self._ready = True

    def _require_writer(self) -> None:
        if self._read_only:
            raise Refused("is open for reading only.")

    def _format(self) -> None:
        first_slot = self._layout.first_slot
        if self.device.size() < first_slot * SLOT:
            self.device.resize(first_slot * SLOT)
        if self._formatted:
            return
        self.slots.barrier()  # or a cut could leave a file that looks truncated
        self._place = 1
        for sequence in (0, 1):
            self._write_record(Record(self._record.version, first_slot, self._owner, sequence))
        self._formatted = True

    def _write_record(self, record: Record) -> None:
        """Never touches the place of the last record known to be durable."""
        self._record = record
        self.device.write(self._layout.places[1 - self._place] * SLOT, encode_record(record))
        self.slots.barrier()
        self._place = 1 - self._place

    def _next_record(self, slots: int, oldest: int, catalog: Blob) -> Record:
        last = self._record
        return Record(last.version, slots, self._owner, last.sequence + 1, oldest, self._number, catalog)

    def commit(
        self, sections: tuple[Blob, Blob, Blob], stored_bytes: int, written_bytes: int, note: bytes, keep: int
    ) -> Entry:
        """Makes the working slots the next generation. The sections are metadata, regions and directory."""
        if self.device.is_deleted():
            raise Refused("was deleted or replaced while the job ran, so a save there would be lost.")
        number = self._number + 1
        note_slot = self.slots.put("note", encode_note(number, note)).slot
        end = self.slots.usage().end
        entry = Entry(number, time.time_ns(), stored_bytes, written_bytes, end, note_slot, *sections)
        entries = [*self.entries, entry][-keep:]
        catalog = self.slots.put("catalog", encode_catalog(entries))
        self.slots.barrier()
        # From here on the record may land even if its write fails. So the number is spent, and the slots
        # stay held until a later commit has succeeded.
        epoch = self.slots.seal()
        self._number = number
        usage = self.slots.usage()
        self._spare.note_need(usage.used)
        self._unconfirmed_slots = max(self._unconfirmed_slots, usage.end)
        self._write_record(self._next_record(usage.end, entries[0].number, catalog))
        self._unconfirmed_slots = 0
        self._epochs = {e.number: self._epochs.get(e.number, epoch) for e in entries}
        self._notes = {e.number: self._notes[e.number] for e in entries if e.number in self._notes}
        self._notes[number] = note
        self.entries, self.lost = entries, None
        self.slots.expire_before(self._epochs[entries[0].number])
        return entry

    def annotate(self, note: bytes) -> None:
        """Replaces the note of the generation that this process committed last, with no barrier."""
        if self.entries and (entry := self.entries[-1]).number in self._notes:
            self.device.write(entry.note_slot * SLOT, encode_note(entry.number, note))
            self.device.drain()
            self._notes[entry.number] = note

    def give_back_spare(self, wanted: int, for_speed: int, stop: Callable[[], bool]) -> None:
        """For each round of a running job, which wants so many free slots for its next save.

        While it writes much, the store may take `for_speed` slots in all.
        """
        if self.fixed or not self._ready:
            return
        usage = self.slots.usage()
        keep = self._spare.to_keep(time.monotonic(), usage, wanted, for_speed, self.device.bytes_written)
        if keep is not None:
            self._give_back(keep, [_LONG_HOLE, _SHORT_HOLE], stop)
            self._spare.note_given_back(self.slots.usage())

    def give_back_all(self) -> None:
        """For a job that has ended."""
        if not self.fixed and self._ready:
            self._give_back(0, [_LONG_HOLE], lambda: False)
            until = time.monotonic() + _SECONDS_FOR_SHORT_HOLES
            self._give_back(0, [_SHORT_HOLE, 1], lambda: time.monotonic() > until)

    def _give_back(self, keep: int, lengths: list[int], stop: Callable[[], bool]) -> None:
        try:
            for shortest in lengths:
                self.slots.punch(keep, shortest, stop)
            # A reader takes a file that is shorter than a generation says for damaged.
            named = [self._record.slots, self._unconfirmed_slots, *(entry.slots for entry in self.entries)]
            self.slots.truncate(max(named))
        except Fault as fault:
            # A save does not depend on it, but must hear of a write that has failed.
            if fault.operation not in (lib.OP_PUNCH, lib.OP_RESIZE):
                raise

    def discard(self) -> None:
        """Forgets every generation. The old `slots` are closed, so nothing may still use them."""
        self._require_writer()
        self._format()
        self.slots.barrier()
        for _ in range(2):
            self._write_record(self._next_record(self._layout.first_slot, 0, Blob()))
            self.entries, self.lost, self._catalogs, self._epochs = [], None, [], {}
        if not self.fixed:
            self.device.resize(self._layout.first_slot * SLOT)
        old, self.slots = self.slots, self._new_slots(self._record, 0)
        old.close()
