"""How much free room a running job's store keeps."""

from __future__ import annotations

from fpga_backend.format import SLOT
from fpga_backend.slots import Usage

_FIRST_PERIOD, _LONGEST_PERIOD = 1.0, 600.0  # seconds
_ALWAYS_KEPT = 1024  # slots
_BUSY = 2048  # slots written in a period, from which on long runs of free ones are worth their room


class SpareRoom:
    """Keeps what the job has needed during the last period, and a margin.

    A job whose need comes and goes would have the same room given back and taken again and again. So the
    period grows each time that happens.
    """

    def __init__(self) -> None:
        self._period, self._began = _FIRST_PERIOD, 0.0
        self._peak = self._written = 0
        self._left: int | None = None  # The slots with room after some was last given back.

    def note_need(self, slots: int) -> None:
        self._peak = max(self._peak, slots)

    def to_keep(self, now: float, usage: Usage, wanted: int, for_speed: int, written: int) -> int | None:
        """How many free slots are to stay, or None for all. `written` counts the device's bytes."""
        self.note_need(usage.used + wanted)
        room = usage.used + usage.free
        if self._left is not None and room > self._left:
            self._period, self._left = min(4 * self._period, _LONGEST_PERIOD), None
        if now < self._began + self._period:
            return None
        busy = written - self._written >= _BUSY * SLOT
        enough = max(self._peak + self._peak // 8 + _ALWAYS_KEPT, for_speed if busy else 0)
        self._began, self._peak, self._written = now, usage.used + wanted, written
        if room < enough + _ALWAYS_KEPT:
            return None
        return enough - usage.used

    def note_given_back(self, usage: Usage) -> None:
        self._left = usage.used + usage.free
