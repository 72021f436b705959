"""Takes the unread events of an inotify instance, and gives them back if the job goes on."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from wpp_user.linux import inotify, procfs
from wpp_user.linux.fds import closing, opened, through, unread
from wpp_user.linux.inotify import Event
from wpp_user.state.context import Job, Saving
from wpp_user.state.descriptors.kind import Found
from wpp_user.state.descriptors.watched_files import WatchedFiles

# A refill takes time for every place in the queue.
_LONGEST_QUEUE = 1 << 17
_ATTEMPTS = 4
_IN_MEMORY = b"/dev/shm"


def obstacle(found: Found) -> str | None:
    """Why its events could not be put back."""
    what = "an inotify instance with events that the program has not read yet"
    if found.flags & os.O_ASYNC:
        return f"{what}, and O_ASYNC"
    if int(procfs.read("sys", "fs/inotify/max_queued_events")) > _LONGEST_QUEUE:
        return f"{what}, and fs.inotify.max_queued_events is above {_LONGEST_QUEUE}"
    return None


@contextmanager
def workshop(job: Job) -> Iterator[bytes]:
    """For the stand-ins. Not in /tmp, which the job may well be watching."""
    import tempfile

    usable = os.access(_IN_MEMORY, os.W_OK) and _IN_MEMORY not in job.part(WatchedFiles).paths.values()
    with tempfile.TemporaryDirectory(prefix=b".wpp-", dir=_IN_MEMORY if usable else job.store) as directory:
        yield directory


class Loan:
    """A twin with the same watches hears what happens outside the job while the instance cannot."""

    def __init__(self, saving: Saving, found: Found, watches: dict[int, tuple[int, bytes]]) -> None:
        """`watches` has the mask and a path for each number."""
        self._fd = found.fd
        self._watches: dict[int, tuple[int, bytes]] = {}
        self._job_goes_on = True
        try:
            self._prepare(saving.job, watches, saving.while_frozen)
        except OSError as error:
            raise found.refuse(
                f"an inotify instance whose unread events could not be put back ({error.strerror})"
            ) from None
        self.events: list[Event] = []
        saving.while_frozen.callback(self._give_back)
        saving.before_kill.append(self._forgive)
        for _ in range(_ATTEMPTS):
            self.events += inotify.take(self._fd)
            inotify.take(self._twin)
            if not unread(self._fd):
                return
        raise found.refuse("an inotify instance whose events come faster than they can be saved")

    def _prepare(self, job: Job, watches: dict[int, tuple[int, bytes]], scope: ExitStack) -> None:
        self._directory = scope.enter_context(workshop(job))
        for number, (mask, path) in watches.items():
            flags = os.O_PATH | os.O_NOFOLLOW * (not path.startswith(b"/proc/"))
            self._watches[number] = mask, through(scope.enter_context(opened(path, flags)))
        self._twin = scope.enter_context(closing(inotify.create()))
        for number, (mask, path) in self._watches.items():
            inotify.add_watch(self._twin, path, mask, number)

    def _forgive(self) -> None:
        self._job_goes_on = False

    def _give_back(self) -> None:
        events, next_number = list(self.events), 0
        for attempts_left in reversed(range(_ATTEMPTS * self._job_goes_on)):
            for number in self._watches:
                inotify.remove_watch(self._fd, number)
            inotify.take(self._fd)
            refill = inotify.Refill(self._fd, self._directory)
            next_number = next_number or refill.next_number
            refill.add(events)
            events += (late := inotify.take(self._twin))
            refill.add(late)
            refill.finish(lost=not attempts_left)
            for number in self._watches.keys() - ended(events):
                mask, path = self._watches[number]
                inotify.add_watch(self._fd, path, mask, number)
            inotify.set_next_number(self._fd, next_number)
            if not unread(self._twin):
                return


def ended(events: list[Event]) -> set[int]:
    """The watches that are gone."""
    return {event.number for event in events if event.mask & inotify.IGNORED}
