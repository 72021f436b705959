"""What saves and restores report. These are on the way to a trigger, so they import little."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from wpp_user.errors import WppError
from wpp_user.light import NamedTuple

# Returns the bytes done and the bytes in all. Any thread may call it.
Progress = Callable[[], tuple[int, int]]


class Saved(NamedTuple):
    generation: int
    seconds: float  # From the trigger to the commit.
    stored_bytes: int  # All that the generation holds.
    written_bytes: int  # What was new in it.


class Restored(NamedTuple):
    generation: int
    seconds: float
    stored_bytes: int
    away_seconds: float  # Since the save.


class Outcome(NamedTuple):
    """What became of one job, of a request to all."""

    job: str  # What to call it; safe to print.
    store: str | None  # None if its supervisor did not say.
    saved: Saved | None
    error: WppError | None


class Listener:
    """Is told what a supervisor does. This one says nothing."""

    def warn(self, message: str) -> None:
        """Something that the user should know. It may come from any thread."""

    def inform(self, message: str) -> None:
        """Something that is in order, but may come as a surprise."""

    def note(self, message: str) -> None:
        """A detail, for whoever wants them all."""

    def working(self, what: str, progress: Progress) -> AbstractContextManager[object]:
        """Surrounds work that may take long."""
        return nullcontext()

    def persisted(self, saved: Saved) -> None:
        pass

    def restored(self, restored: Restored) -> None:
        pass
