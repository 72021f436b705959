"""For a job that crashes before its first save: its files go back to its start, and it starts again.

That is only done for `wpp-run --every TIME --resume --changed-files rewind`. Without periodic saves, the
record could grow for as long as the job runs.
"""

from __future__ import annotations

from collections.abc import Iterable

from wpp_user.errors import RestoreFailed
from wpp_user.state.context import Job
from wpp_user.state.image import UndoState
from wpp_user.undo import outcome
from wpp_user.undo.held import inherited_files
from wpp_user.undo.history import BEFORE_ANY_SAVE, History, Writer
from wpp_user.undo.plan import Plan
from wpp_user.undo.record import Record
from wpp_user.undo.recorder import Recorder

_POSITION = 1


def rewind_to_start(job: Job) -> None:
    """For a store that has no generation."""
    history = History(job.store)
    if not history.kinds:
        return
    record = Record(history, UndoState(_POSITION, runs_on=True))
    if record.gap:
        job.warn("the job ended before its first save, and starts again. What it had done to files stays.")
        return
    plan = Plan(history, record, lambda *_: None, cut_appends=True)
    for obstacle in outcome.obstacles(plan, "wpp-run --fresh"):
        raise RestoreFailed(f"the job ended before its first save, and {obstacle}.")
    outcome.carry_out(plan, Writer(job.store, job.undo_limit), BEFORE_ANY_SAVE, job.warn, "its last start")


def record_from_start(job: Job, inherited: Iterable[int]) -> None:
    """For when the program has been executed, and waits at its first mapping call."""
    job.part(Recorder).go_on_from_start(_POSITION, list(inherited_files(job, inherited)))
