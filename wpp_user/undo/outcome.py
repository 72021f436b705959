"""What stands in the way of a plan, and carrying one out with a word to the user."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from wpp_user.errors import RestoreFailed, StoreDamaged
from wpp_user.text import counted, explain, shown, size
from wpp_user.undo.entries import Changed, Flushed, Removed
from wpp_user.undo.history import Writer
from wpp_user.undo.plan import Plan
from wpp_user.undo.rewind import Rewind
from wpp_user.undo.saved import open_copy
from wpp_user.undo.set_aside import SetAside

_MOST_NAMED = 10


def listed(paths: Iterable[bytes]) -> str:
    names = [shown(path) for path in dict.fromkeys(paths)]
    more = f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def kept_in(aside: SetAside) -> str:
    if not aside.files:
        return ""
    return f"; {size(aside.bytes)} from {counted(aside.files, 'file')} set aside in {shown(aside.folder)}"


def obstacles(plan: Plan, afresh: str) -> Iterator[str]:
    """`afresh` is the command that starts the program on its files as they are."""
    for path in plan.foreign:
        yield (
            f"another program has changed {shown(path)}, which the job has changed too. Move it away, "
            f"and the job gets it back as it was; or start afresh with `{afresh}`"
        )
    for path, cause in plan.broken.items():
        yield f"{shown(path)} cannot go back: {cause}. Start afresh with `{afresh}`"
    for _, step in plan.steps:
        if isinstance(step, Changed | Removed) and step.copy and step.copy.layers and plan.load:
            with (
                suppress(StoreDamaged),
                open_copy(plan.history, step.copy, step.node.size, plan.load) as saved,
            ):
                if step.copy.digest is None or saved.digest() == step.copy.digest:
                    continue
            yield f"the store's copy of {shown(step.path)} is damaged. Start afresh with `{afresh}`"


def log_unlisted(plan: Plan, history: Writer, newest: int) -> None:
    """Begins the log of this restore."""
    history.begin(newest)
    for step in plan.unlisted:
        history.append(step)
    history.append(Flushed())


def carry_out(
    plan: Plan,
    history: Writer,
    newest: int,
    warn: Callable[[str], None],
    since: str,
    before_making: Callable[[bytes], object] = bool,
) -> None:
    steps = [] if plan.record.gap else list(plan.record.steps.values())
    rewind = Rewind(plan, history, before_making)
    try:
        if plan.steps or steps:
            log_unlisted(plan, history, newest)
            rewind.run()
    except OSError as error:
        if plan.changes:
            raise RestoreFailed(
                f"cannot rewind the job's files: {explain(error)}. Mend that and try again."
            ) from None
        return
    # These would leave the files that are back with a second name.
    links = [step.kept for step in steps if isinstance(step, Removed) and step.kept]
    history.discard(links + plan.record.spent_links)
    if plan.changes:
        count = counted(len(plan.changes), "file")
        warn(f"rewound {count} that the job had changed since {since}{kept_in(rewind.set_aside)}.")
    if shared := [path for path in rewind.shared if os.path.isdir(path)]:
        warn(f"the job made {listed(shared)} after {since}. That stays, for other programs' files in it.")
