"""The firmware's events. Each carries a whole batch, and says what it does to the tables and the store."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import ClassVar, Generic, TypeVar

import msgspec

from fpga_backend.device import Backend, Device
from fpga_backend.errors import Refused
from fpga_backend.slots import slots_for
from fpga_backend.store import Store
from wpp_user import text
from wpp_user.errors import SaveFailed
from wpp_user.firmware.checksums import PageSums
from wpp_user.firmware.endpoints import Sink, Source
from wpp_user.firmware.pages import BRANCH_BYTES, END, PAGE, PageTable, Runs, Which
from wpp_user.firmware.regions import Region, encode_spaces
from wpp_user.firmware.saved import SavedTables
from wpp_user.firmware.state import MAX_METADATA, Generation, Sealed, State

Result = TypeVar("Result")

_TIMED_PAGES = 256  # a shorter copy measures latency, not speed
_GROWTH_STEP = 1 << 16  # slots between two looks at whether to stop
_SPARE_SLOTS = 32  # for the catalog and note, and for the first metadata


class Init(msgspec.Struct, frozen=True):
    """The first event, which makes the state that the others act on."""

    backend: Backend
    keep: int
    create: bool
    read_only: bool
    owner: bytes | None

    def run(self, path: bytes) -> State:
        create = self.create and not self.read_only and self.owner is None
        # Devices go by links, such as those in /dev/disk. A store's own file is never one.
        follow_link = self.owner is not None or self.read_only
        device = Device(path, self.backend, create=create, read_only=self.read_only, follow_link=follow_link)
        try:
            return State(Store(device, read_only=self.read_only, owner=self.owner), self.keep)
        except BaseException:
            device.close()
            raise


class Event(msgspec.Struct, Generic[Result], frozen=True):
    # Whether it may give up slots that a sealed generation leads to, which then cannot be committed.
    frees_slots: ClassVar[bool] = False

    def run(self, state: State) -> Result:
        raise NotImplementedError

    def reads(self, state: State) -> int | None:
        """The generation that damage met by this event belongs to."""
        return state.restored


class AddRegions(Event[None], frozen=True):
    space: int
    regions: Sequence[Region]
    replace_all: bool = False

    def run(self, state: State) -> None:
        table = state.space(self.space)
        if self.replace_all:
            table.replace(self.regions)
        else:
            for region in self.regions:
                table.add(region)


class RemoveRegions(Event[None], frozen=True):
    space: int
    start: int
    end: int

    def run(self, state: State) -> None:
        state.space(self.space).remove(self.start, self.end)


class AddPageEntries(Event[int], frozen=True):
    frees_slots = True
    space: int
    runs: Runs
    start: int
    end: int

    def run(self, state: State) -> int:
        state.space(self.space)
        return state.pages.sample(self.space, self.runs, self.start, self.end)


class RemovePageEntries(Event[None], frozen=True):
    frees_slots = True
    space: int
    start: int
    end: int

    def run(self, state: State) -> None:
        state.pages.sample(self.space, b"", self.start, self.end)


class RemoveSpace(Event[None], frozen=True):
    frees_slots = True
    space: int

    def run(self, state: State) -> None:
        state.pages.sample(self.space, b"", 0, END)
        state.spaces.pop(self.space, None)


class Reset(Event[None], frozen=True):
    frees_slots = True

    def run(self, state: State) -> None:
        state.clear()


class EndRound(Event[None], frozen=True):
    def run(self, state: State) -> None:
        state.pages.age()


class StorePages(Event[int], frozen=True):
    sources: Mapping[int, Source]
    which: Which
    limit: int | None
    strict: bool

    def run(self, state: State) -> int:
        state.prepare()
        if not self.strict:
            state.spread()
        began, before = state.write_speed.read(), state.pages.new_pages()
        stored = 0
        if self.limit is not None and self.which != "settled":
            # Settled pages are the least likely to be written in vain.
            stored = state.pages.store(self.sources, "settled", self.strict, self.limit)
        limit = None if self.limit is None else self.limit - stored
        stored += state.pages.store(self.sources, self.which, self.strict, limit)
        # A strict call returns with writes in flight, which only a long copy makes negligible.
        written = state.pages.new_pages() - before
        if written >= _TIMED_PAGES * (64 if self.strict else 1):
            state.write_speed.add(written, began)
        return stored


class WriteAhead(Event[None], frozen=True):
    def run(self, state: State) -> None:
        state.prepare()
        state.store.slots.put("regions", encode_spaces(state.spaces))
        state.pages.write()
        state.store.slots.settle()


class Reserve(Event[None], frozen=True):
    pages: int

    def run(self, state: State) -> None:
        state.prepare()
        counts, pages = state.pages.count(), max(self.pages, 0)
        leaves = min(counts.changed_leaves + pages, counts.leaves) + pages // 512
        sections = len(state.metadata) + len(encode_spaces(state.spaces)) + counts.leaves * BRANCH_BYTES
        wanted = pages + leaves + slots_for(sections * 5 // 4) + _SPARE_SLOTS + len(state.store.entries) // 32
        slots = state.store.slots
        while not slots.reserve(wanted, _GROWTH_STEP):
            if state.progress.shared.interrupted:
                return
        state.store.give_back_spare(
            wanted, state.slots_for_speed(), lambda: state.progress.shared.interrupted
        )
        if not state.progress.shared.interrupted:
            state.spread()
            slots.settle()


class Shrink(Event[None], frozen=True):
    frees_slots = True

    def run(self, state: State) -> None:
        state.clear()
        state.prepare()
        state.store.give_back_all()


class WriteMetadata(Event[None], frozen=True):
    data: bytes

    def run(self, state: State) -> None:
        if len(self.data) > MAX_METADATA:
            raise Refused(f"holds at most {text.size(MAX_METADATA)} of state besides pages and regions.")
        state.metadata = self.data


class Seal(Event[Sealed], frozen=True):
    def run(self, state: State) -> Sealed:
        counts = state.pages.count()
        if counts.pending:
            raise SaveFailed(
                f"{counts.pending} of the job's pages have not been stored, so nothing was saved."
            )
        state.prepare()
        regions, directory = encode_spaces(state.spaces), state.pages.write()
        written = state.pages.new_pages() * PAGE
        state.sealed = Sealed(state.metadata, regions, directory, counts.slots * PAGE, written)
        return state.sealed


class TriggerPersisting(Event[Generation], frozen=True):
    sealed: Sealed
    note: bytes

    def run(self, state: State) -> Generation:
        sealed, began, slots = self.sealed, time.perf_counter(), state.store.slots
        if sealed is not state.sealed:
            raise SaveFailed("the page table changed between the freeze and the commit.")
        state.sealed = None
        # Each generation has metadata of its own, so that one flipped bit there spoils no other.
        slots.drop("metadata")
        sections = (
            slots.put("metadata", sealed.metadata),
            slots.put("regions", sealed.regions),
            slots.put("directory", sealed.directory),
        )
        entry = state.store.commit(sections, sealed.stored_bytes, sealed.written_bytes, self.note, state.keep)
        state.commit_time.add(time.perf_counter() - began)
        return state.generation(entry)


class Annotate(Event[None], frozen=True):
    note: bytes

    def run(self, state: State) -> None:
        state.store.annotate(self.note)


class Discard(Event[None], frozen=True):
    frees_slots = True

    def run(self, state: State) -> None:
        state.clear()
        state.store.discard()
        state.pages = PageTable(state.store.slots, state.progress)


class GenerationEvent(Event[Result], frozen=True):
    number: int

    def reads(self, state: State) -> int | None:
        return self.number


class ReadMetadata(GenerationEvent[bytes], frozen=True):
    def run(self, state: State) -> bytes:
        return state.read_metadata(state.store.entry(self.number))


class ReadTables(GenerationEvent[SavedTables], frozen=True):
    def run(self, state: State) -> SavedTables:
        return SavedTables(*state.read_tables(state.store.entry(self.number)))


class CompareSums(GenerationEvent[str | None], frozen=True):
    tables: SavedTables
    sums: PageSums

    def run(self, state: State) -> str | None:
        return self.tables.pages.difference(self.sums)


class RestoreFromDevice(GenerationEvent[None], frozen=True):
    frees_slots = True

    def run(self, state: State) -> None:
        entry = state.store.entry(self.number)
        metadata = state.read_metadata(entry)
        spaces, pages = state.read_tables(entry)
        state.clear()
        pages.claim()
        state.spaces, state.pages, state.metadata, state.restored = spaces, pages, metadata, self.number


class Verify(GenerationEvent[None], frozen=True):
    def run(self, state: State) -> None:
        entry = state.store.entry(self.number)
        state.read_metadata(entry)
        state.read_tables(entry)[1].verify()


class GetPages(Event[None], frozen=True):
    space: int
    sink: Sink
    ranges: Sequence[tuple[int, int]]

    def run(self, state: State) -> None:
        state.store.slots.drain()
        state.pages.get(self.space, self.sink, self.ranges)


class ComparePages(Event[bool], frozen=True):
    space: int
    fd: int

    def run(self, state: State) -> bool:
        state.store.slots.drain()
        return not state.pages.count(self.space).pending and state.pages.same_bytes(self.space, self.fd)
