"""For a Python program that runs under wpp: its own job.

The job's environment is left as it was, so the store is found through init, which holds its lock. The job
may be saved and restored between any two steps here, and then has another supervisor.
"""

from __future__ import annotations

import os
from contextlib import suppress

from wpp_user.control import client, triggers
from wpp_user.control.address import Owner
from wpp_user.directory import Directory
from wpp_user.errors import NotRunning, WppError

_INIT_NAME = b"wpp-init"
_INIT_LOCK_FD = 1


def _find_init() -> int | None:
    with suppress(FileNotFoundError, ProcessLookupError):
        pid = "self"
        while pid != "0":
            with open(f"/proc/{pid}/stat", "rb") as stat:
                head, _, rest = stat.read().rpartition(b") ")
            if head.partition(b" (")[2] == _INIT_NAME:
                return int(pid)
            pid = rest.split()[1].decode()
    return None


def _directory() -> Directory:
    try:
        return Directory(os.path.dirname(os.readlink(b"/proc/%d/fd/%d" % (_find_init() or 1, _INIT_LOCK_FD))))
    except PermissionError:
        raise WppError(
            "this process runs as another user than its job's owner; only the owner and root can reach a job"
        ) from None


class OwnJob:
    @property
    def store(self) -> str:
        return os.fsdecode(_directory().path)

    def restores(self) -> int:
        """How many restores lie between the job's start and now."""
        failed_with: object = None
        while True:
            directory = _directory()
            supervisor = directory.path, Owner.of(directory)
            try:
                with client.Connection.to(directory) as connection:
                    return int(connection.ask("status")["restores"])
            except NotRunning:
                if supervisor == failed_with:
                    raise
                failed_with = supervisor

    def snapshot(self) -> bool:
        """Like fork, it may return twice: False once the save is durable, and True after a restore."""
        return self._save(triggers.SNAPSHOT)

    def persist(self) -> None:
        """Saves the job and ends it. Returns after a restore."""
        self._save(triggers.PERSIST)

    def _save(self, trigger: str) -> bool:
        before = self.restores()
        try:
            with client.Connection.to(_directory()) as connection:
                connection.ask(trigger)
        except NotRunning:
            # A connection that is open during a save comes back closed.
            if self.restores() == before:
                raise
            return True
        return self.restores() != before


def own_job() -> OwnJob | None:
    return OwnJob() if _find_init() else None
