"""The firmware as the rest of wpp calls it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping

from fpga_backend.device import Backend
from fpga_backend.format import MAX_KEEP, MAX_NOTE
from wpp_user.errors import StoreError, UsageError
from wpp_user.firmware import events
from wpp_user.firmware.checksums import PageSums
from wpp_user.firmware.debug import debug
from wpp_user.firmware.endpoints import Sink, Source
from wpp_user.firmware.mailbox import Log, Mailbox
from wpp_user.firmware.pages import END, PageCounts, PageEntry, Runs, Which
from wpp_user.firmware.regions import Region, RegionTable
from wpp_user.firmware.saved import SavedTables
from wpp_user.firmware.state import Generation, Sealed


def _checked_keep(keep: int) -> int:
    if not 1 <= keep <= MAX_KEEP:
        raise UsageError(f"cannot keep {keep} generations; choose from 1 to {MAX_KEEP}.")
    return keep


class Firmware:
    """The working tables of a job and its saved generations.

    Pages belong to a space, which is any 64-bit number that the caller gives to a process's memory or to
    a file's contents. One thread at a time calls a Firmware. Meanwhile, one other may use the regions,
    `interrupt`, and the methods that only return figures.

    After a failed write, all pages stored since the last commit are pending again.
    """

    def __init__(self, mailbox: Mailbox) -> None:
        self._mailbox = mailbox
        self._post = mailbox.post
        self._state = mailbox.state

    @classmethod
    def open(
        cls,
        path: bytes,
        *,
        backend: Backend = "file",
        keep: int = 2,
        create: bool = False,
        read_only: bool = False,
        owner: bytes | None = None,
    ) -> Firmware:
        """With an `owner` (16 bytes), the path is a device of fixed size that holds no other job's saves."""
        return cls(Mailbox(path, events.Init(backend, _checked_keep(keep), create, read_only, owner)))

    def close(self) -> None:
        self._mailbox.close()

    def __enter__(self) -> Firmware:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # Generations

    @property
    def keep(self) -> int:
        """How many generations the next commit leaves."""
        return self._state.keep

    @keep.setter
    def keep(self, keep: int) -> None:
        self._state.keep = _checked_keep(keep)

    def generations(self) -> list[Generation]:
        """Oldest first. Damaged ones are listed too; reading them raises StoreDamaged."""
        store = self._state.store
        entries, lost = store.entries, store.lost
        return [*map(self._state.generation, entries), *([Generation(lost[0])] if lost else [])]

    def discard(self) -> None:
        """Durably forgets all generations and the working tables. A device is then free for any job."""
        self._post(events.Discard())

    def shrink(self) -> None:
        """Drops the working tables, and gives back the disk space that no generation needs, if it can."""
        with contextlib.suppress(StoreError):
            self._post(events.Shrink())

    # The working tables

    def spaces(self) -> list[int]:
        return sorted(self._state.spaces.copy())

    def regions(self, space: int) -> RegionTable:
        return self._state.space(space)

    def add_regions(self, space: int, regions: Iterable[Region]) -> None:
        self._post(events.AddRegions(space, list(regions)))

    def set_regions(self, space: int, regions: Iterable[Region]) -> None:
        self._post(events.AddRegions(space, list(regions), replace_all=True))

    def remove_regions(self, space: int, start: int, end: int) -> None:
        """Their pages stay until they are removed or no longer sampled."""
        self._post(events.RemoveRegions(space, start, end))

    def sample(self, space: int, runs: Runs, start: int = 0, end: int = END) -> int:
        """Says which pages exist within the range, as sorted 64-bit triples (start, end, written).

        Pages that no run covers are removed; those that are written or new become pending. Returns how
        many of the written ones were known before.
        """
        return self._post(events.AddPageEntries(space, runs, start, end))

    def remove_pages(self, space: int, start: int, end: int) -> None:
        self._post(events.RemovePageEntries(space, start, end))

    def drop_space(self, space: int) -> None:
        self._post(events.RemoveSpace(space))

    def reset(self) -> None:
        """Drops all working tables. Generations stay."""
        self._post(events.Reset())

    def age(self) -> None:
        """Ends a round of sampling. A pending page settles once it has been quiet for a whole round, or
        for up to 32 if it has a habit of changing soon after it was drained."""
        self._post(events.EndRound())

    # Saving

    def store_pages(
        self,
        sources: Mapping[int, Source],
        *,
        which: Which = "all",
        limit: int | None = None,
        strict: bool = False,
    ) -> int:
        """Copies pending pages of these spaces, and returns how many. The sources are then free to change.

        If `strict`, it uses several threads, and an unreadable page is SaveFailed. Otherwise it uses one,
        and leaves such a page pending. It stops early on `interrupt`.
        """
        return self._post(events.StorePages(sources, which, limit, strict))

    def interrupt(self, on: bool = True) -> None:
        """Cuts copying and reserving short, until it is turned off again."""
        self._state.progress.shared.interrupted = on

    def write_ahead(self) -> None:
        """Makes durable what has changed so far, so that the next commit has little left to do."""
        self._post(events.WriteAhead())

    def reserve(self, pages: int) -> None:
        """Makes sure that so many more pages and their tables fit, or says how much room is missing."""
        self._post(events.Reserve(pages))

    def write_metadata(self, data: bytes) -> None:
        self._post(events.WriteMetadata(bytes(data)))

    def seal(self) -> Sealed:
        """The working tables as they are now. Until the commit, the page table must stay as it is."""
        return self._post(events.Seal())

    def commit_sealed(self, sealed: Sealed, note: bytes = b"") -> Generation:
        """Makes it the next generation, which is durable on return."""
        return self._post(events.TriggerPersisting(sealed, note))

    def commit(self, note: bytes = b"") -> Generation:
        """Seals and commits in one step, for tables that nothing else is changing."""
        return self.commit_sealed(self.seal(), note)

    def annotate(self, note: bytes) -> None:
        """Replaces the last commit's note, if it can. The generation does not depend on it."""
        if len(note) <= MAX_NOTE:
            with contextlib.suppress(StoreError):
                self._post(events.Annotate(note))

    # Restoring

    def restore_from_device(self, number: int) -> None:
        """Makes that generation the working tables, so that the next save shares its pages."""
        self._post(events.RestoreFromDevice(number))

    def read_metadata(self, number: int | None = None) -> bytes:
        """Of that generation; by default of the working tables, or of the newest if they have none."""
        if number is None:
            if self._state.metadata or self._state.restored is not None:
                return self._state.metadata
            number = max((generation.number for generation in self.generations()), default=0)
        return self._post(events.ReadMetadata(number))

    def read_tables(self, number: int) -> SavedTables:
        return self._post(events.ReadTables(number))

    def compare_sums(self, number: int, tables: SavedTables, sums: PageSums) -> str | None:
        """The first way in which the pages of that generation, with these tables, differ."""
        return self._post(events.CompareSums(number, tables, sums))

    def get_pages(
        self,
        space: int,
        sink: Sink,
        start: int = 0,
        end: int = END,
        *,
        ranges: Iterable[tuple[int, int]] | None = None,
    ) -> None:
        """Delivers the stored pages of one range or of several, each after checking it.

        A file gets no byte past the end, so pass its length as `end`.
        """
        self._post(events.GetPages(space, sink, [(start, end)] if ranges is None else list(ranges)))

    def same_bytes(self, space: int, fd: int) -> bool:
        """Whether the file holds every stored page of the space. Its length is for the caller to compare."""
        return self._post(events.ComparePages(space, fd))

    def verify(self, number: int) -> None:
        """Checks all of a generation. Raises NoSave if a running job replaces it meanwhile."""
        self._post(events.Verify(number))

    # Figures

    def counts(self, space: int | None = None) -> PageCounts:
        counts = self._state.pages.count(space)
        return PageCounts(counts.stored, counts.pending, counts.settled)

    def stored_pages(self, space: int, start: int = 0, end: int = END) -> int:
        """How many pages in the range take room on the device."""
        return int(self._state.pages.count(space, start, end).slots)

    def page_entry(self, space: int, address: int) -> PageEntry | None:
        return self._state.pages.entry(space, address)

    def progress(self) -> tuple[int, int]:
        """Bytes done and in all, of the running or the last copy."""
        return self._state.progress.in_bytes()

    @property
    def bytes_written(self) -> int:
        return self._state.store.device.bytes_written

    def write_speed(self) -> float:
        """Bytes a second, from source to device."""
        return self._state.write_speed.expected()

    def commit_time(self) -> float:
        """Seconds."""
        return self._state.commit_time.value

    def size(self) -> int:
        return self._state.store.size()

    def modified_ns(self) -> int:
        """When the store was last written to, as far as its timestamp tells."""
        return self._state.store.device.modified_ns()

    def is_dax(self) -> bool:
        """Whether the mmap back end writes straight to persistent memory."""
        return self._state.store.device.is_dax

    def debug(self, number: int, log: Log) -> None:
        """30 and 40 pass a test page entry and region; 50 and 60 toggle logs of events and commands."""
        debug(self._mailbox, number, log)
