"""The public Python interface, which the commands use. docs/python.md shows it at work.

It is on the way to a trigger, so each method imports what only it needs. Failures are raised as the
subclasses of WppError in `wpp_user.errors`.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack

from wpp_user import directory
from wpp_user.control import client, triggers
from wpp_user.directory import Directory
from wpp_user.errors import UsageError, WppError
from wpp_user.light import TYPE_CHECKING
from wpp_user.results import Listener, Outcome, Saved

if TYPE_CHECKING:
    from typing import Any

    from typing_extensions import Unpack

    from wpp_user.background import Run
    from wpp_user.foreground import Path, Settings
    from wpp_user.inside import OwnJob
    from wpp_user.reports.contents import Contents
    from wpp_user.reports.doctor import Finding
    from wpp_user.reports.dry_run import DryRun
    from wpp_user.reports.listing import Entry
    from wpp_user.reports.removal import Removed
    from wpp_user.reports.set_aside import SetAside
    from wpp_user.reports.status import Status
    from wpp_user.reports.verification import Verdict
    from wpp_user.supervisor.command_line import OtherCommand
    from wpp_user.supervisor.main import Existing

_SILENT = Listener()
# A supervisor reports ten times a second while it saves, but not while a hook runs.
_PATIENCE = 60.0


class Job:
    """Names a job by its store. The job need not exist yet."""

    def __init__(self, store: Path) -> None:
        path = os.fsencode(store)
        if b"\0" in path:
            raise UsageError("a store's path cannot hold a NUL")
        self._directory = Directory(path)

    @classmethod
    def named(cls, name: str | bytes) -> Job:
        """The job whose store is `name` under $XDG_STATE_HOME/wpp."""
        return cls(directory.named(os.fsencode(name)).path)

    @property
    def store(self) -> str:
        return os.fsdecode(self._directory.path)

    @property
    def name(self) -> str | None:
        """None if its store lies elsewhere than those of named jobs."""
        parent, name = os.path.split(self._directory.path)
        return os.fsdecode(name) if parent == directory.home() else None

    def __str__(self) -> str:
        return str(self._directory)

    def __repr__(self) -> str:
        return f"Job({self.store!r})"

    # Running it

    def start(
        self,
        argv: Sequence[Path],
        *,
        existing: Existing = "refuse",
        popen: dict[str, Any] | None = None,
        **settings: Unpack[Settings],
    ) -> Run:
        """Starts the program under a supervisor of its own, and returns once it runs.

        `existing` says what to do about an unfinished save. `popen` may hold `cwd`, `env`, `stdin`, `stdout`
        and `stderr`, as subprocess.Popen takes them.
        """
        from wpp_user import background

        return background.run(self._directory, argv, settings, existing, popen)

    def restore(
        self,
        program: Path | None = None,
        *,
        generation: int | None = None,
        popen: dict[str, Any] | None = None,
        **settings: Unpack[Settings],
    ) -> Run:
        """Brings the job back under a supervisor of its own, and returns once it runs.

        It keeps the options that are not given. With `program`, the save must be of that program.
        """
        from wpp_user import background

        return background.restore(self._directory, program, settings, generation, popen)

    def start_here(
        self,
        argv: Sequence[Path],
        *,
        existing: Existing = "refuse",
        other_command: OtherCommand = "warn",
        detach: bool = False,
        listener: Listener = _SILENT,
        **settings: Unpack[Settings],
    ) -> int:
        """As `start`, but gives this process over to the job, as wpp-run does. It must have one thread.

        Returns as Run.wait does; the process is then fit only to exit. With `detach` it forks, and the parent
        returns 0 once the job runs. `other_command` applies if the save to resume had other arguments.
        """
        from wpp_user import foreground

        return foreground.run(self._directory, argv, settings, listener, existing, detach, other_command)

    def restore_here(
        self,
        program: Path | None = None,
        *,
        generation: int | None = None,
        detach: bool = False,
        listener: Listener = _SILENT,
        **settings: Unpack[Settings],
    ) -> int:
        """As `restore`, but gives this process over to the job as `start_here` does."""
        from wpp_user import foreground

        return foreground.restore(self._directory, program, settings, listener, generation, detach)

    # While it runs

    def is_running(self) -> bool:
        """Whether it takes triggers on this machine."""
        return client.is_running(self._directory)

    def snapshot(self, listener: Listener = _SILENT) -> Saved:
        """Saves the job and lets it go on. Returns once the save is durable."""
        return _saved(self._ask(triggers.SNAPSHOT, listener))

    def persist(self, listener: Listener = _SILENT) -> Saved:
        """Saves the job and ends it. Returns once the save is durable."""
        return _saved(self._ask(triggers.PERSIST, listener))

    def trigger(self, trigger: str | int, listener: Listener = _SILENT) -> Saved | None:
        """Takes any name or number that wpp-trigger does."""
        result = self._ask(triggers.parse(str(trigger)), listener)
        return _saved(result) if result else None

    def hurry(self, on: bool = True) -> None:
        """Makes it drain as hard as it can, as when the power may soon fail, or lets it relax again."""
        self._ask("urgent", _SILENT, on=on)

    def status(self, *, files: bool = True) -> Status:
        """Without `files` it leaves out `undo` and `set_aside`, which take a look at each changed file."""
        from wpp_user.reports import status

        found = status.parse(self._ask("status", _SILENT))
        if files:
            status.add_files(found, self._directory)
        return found

    def _ask(self, command: str, listener: Listener, **arguments: object) -> client.Result:
        latest: list[tuple[int, int]] = []

        def on_progress(done: int, total: int) -> None:
            first, latest[:] = not latest, [(done, total)]
            if first:
                scope.enter_context(listener.working("saving", lambda: latest[0]))

        with client.Connection.to(self._directory) as connection, ExitStack() as scope:
            connection.on_progress = on_progress
            return connection.ask(command, **arguments)

    # Its saves

    def summary(self) -> Entry:
        """Its line of `wpp list`. A store that cannot be read is reported there, not raised."""
        from wpp_user.reports import listing

        return listing.entry(self._directory)

    def inspect(self, generation: int | None = None) -> Contents:
        """The generations, and what one of them holds: by default the newest."""
        from wpp_user.reports import contents

        return contents.inspect(self._directory, generation)

    def verify(self, generation: int | None = None, listener: Listener = _SILENT) -> list[Verdict]:
        """Checks every byte of one generation, or of each."""
        from wpp_user.reports import verification

        return verification.verify(self._directory, generation, listener)

    def dry_run(
        self,
        program: Path | None = None,
        *,
        generation: int | None = None,
        listener: Listener = _SILENT,
        **settings: Unpack[Settings],
    ) -> DryRun:
        """Finds all that would stop `restore` with these arguments, and changes nothing."""
        from wpp_user.reports import dry_run

        return dry_run.dry_run(self._directory, program, generation, settings, listener)

    def remove(self, *, force: bool = False) -> Removed:
        """Removes its saves and what else wpp wrote in its store. A running job is refused.

        With `force`, a device that cannot be reached is left as it is.
        """
        from wpp_user.reports import removal

        return removal.remove(self._directory, force=force)

    def set_aside(self) -> SetAside | None:
        """What its restores have taken from the user's files, if anything. That outlasts `remove`."""
        from wpp_user.reports import set_aside

        return set_aside.measure(self._directory)

    def clear_set_aside(self) -> SetAside:
        """Deletes that for good, and nothing else. The job may be running, or removed. Returns what went."""
        from wpp_user.reports import set_aside

        return set_aside.clear(self._directory)


def named_jobs() -> list[Job]:
    """Those with a store under $XDG_STATE_HOME/wpp."""
    return [Job(found.path) for found in directory.all_named()]


def removed_jobs() -> list[Job]:
    """The named jobs that have been removed, but whose set-aside files are still there."""
    from wpp_user.reports import set_aside

    return [Job(found.path) for found in set_aside.removed_stores()]


def list_jobs() -> list[Entry]:
    """The named jobs, and the running ones wherever their stores are."""
    from wpp_user.reports import listing

    return listing.entries()


def trigger_all(trigger: str | int) -> list[Outcome]:
    """Triggers every running job of this user, or for root of every user, side by side."""
    return _ask_all(command=triggers.parse(str(trigger)))


def hurry_all(on: bool = True) -> list[Outcome]:
    """Job.hurry for the same jobs."""
    return _ask_all(command="urgent", on=on)


def own_job() -> OwnJob | None:
    """For a program that runs under wpp, its own job."""
    from wpp_user import inside

    return inside.own_job()


def doctor(job: Job | None = None, size: int = 64 << 20) -> list[Finding]:
    """Probes this machine, and saves and restores a job of `size` bytes on the disk of that job's store."""
    from wpp_user.reports import doctor

    return doctor.examine(job._directory.path if job else directory.home(), size)


def _saved(result: client.Result) -> Saved:
    try:
        generation, seconds, stored, written = (result[field] for field in Saved._fields)
        saved = Saved(int(generation), float(seconds), int(stored), int(written))
    except (KeyError, TypeError, ValueError, OverflowError):
        raise client.garbled() from None
    if not all(0 <= value < 1 << 64 for value in saved):
        raise client.garbled()
    return saved


def _ask_all(**request: object) -> list[Outcome]:
    outcomes = []
    # The status says where the store is. It goes first, as a job that has been persisted gives none.
    for pid, (status, answer) in client.ask_all([{"command": "status"}, request], _PATIENCE):
        job = Job(store) if (store := client.store_in(status)) else None
        saved, error = None, answer if isinstance(answer, WppError) else None
        if isinstance(answer, dict) and request["command"] in (triggers.PERSIST, triggers.SNAPSHOT):
            try:
                saved = _saved(answer)
            except WppError as garbled:
                error = garbled
        outcomes.append(Outcome(str(job or f"the job of PID {pid or '?'}"), store, saved, error))
    return sorted(outcomes, key=lambda outcome: outcome.job)
