"""Finds and copies the changed pages of the frozen job, while its other state is being read."""

from __future__ import annotations

import time
from contextlib import suppress

from wpp_user.errors import SaveFailed
from wpp_user.firmware import Firmware, ProcessMemory
from wpp_user.linux import pagemap, ptrace
from wpp_user.linux.aside import Aside
from wpp_user.state.context import Frozen
from wpp_user.tracking.spaces import AddressSpace


class PageCopy:
    """Until `finish`, the caller uses only the firmware's regions, and leaves the job's memory as it is.

    Unless this is the job's `last` save, writes are tracked from here.
    """

    def __init__(
        self, firmware: Firmware, spaces: dict[Frozen, AddressSpace], *, last: bool, shared_guards: bool
    ) -> None:
        self._firmware, self._spaces, self._last = firmware, spaces, last
        self._shared_guards = shared_guards  # Whether to look for those too.
        self._aside: Aside | None = None
        self._scanned_at = 0.0
        self.guards: dict[int, list[tuple[int, int]]] = {}  # By inner PID.

    def __enter__(self) -> PageCopy:
        for each, space in self._spaces.items():
            if not self._last and space.writes.needs_arming:
                space.writes.arm(each.pid, each.remote)
        # A process with no room for the restorer lends its own memory to the calls that it makes.
        if not any(each.remote.is_lodging for each in self._spaces):
            self._aside = Aside(self._copy)
        return self

    def _copy(self) -> None:
        try:
            self._scan_and_store()
        except SaveFailed:
            # A page that cannot be read may be a guard. Probing reads all swapped pages, so it comes last.
            if not pagemap.hides_guards():
                raise
            for space in self._spaces.values():
                space.writes.probes_for_guards = True
            self._scan_and_store()

    def _scan_and_store(self) -> None:
        for each, space in self._spaces.items():
            self.guards[each.inner] = space.writes.sample_frozen(
                each.task, each.maps, restart=not self._last, shared_guards=self._shared_guards
            )
        self._scanned_at = time.monotonic()
        sources = {space.id: ProcessMemory(each.task, force=True) for each, space in self._spaces.items()}
        self._firmware.store_pages(sources, strict=True)

    def finish(self) -> float:
        """Returns when the scan ended."""
        if self._aside:
            self._aside.wait()
        else:
            self._copy()
        for each in self._spaces:
            # A process that was killed meanwhile looked as if it had no pages.
            ptrace.signal_mask(each.task)
        return self._scanned_at

    def found_shared_guards(self) -> bool:
        return any(
            start < mapping.end and mapping.start < end
            for each in self._spaces
            if self.guards[each.inner]
            for mapping in each.maps
            if mapping.shared
            for start, end in self.guards[each.inner]
        )

    def __exit__(self, failure: object, *_: object) -> None:
        if failure and self._aside:
            self._firmware.interrupt()
            with suppress(Exception):
                self._aside.wait()
            self._firmware.interrupt(False)
