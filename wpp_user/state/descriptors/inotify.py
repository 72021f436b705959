"""Inotify instances. Watches come back under their numbers; what happened during the outage is not told."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress

import msgspec

from wpp_user.errors import RestoreFailed
from wpp_user.linux import inotify, procfs
from wpp_user.linux.fds import DELETED, closing, taken_from, through, unread
from wpp_user.state.context import Job, Restoring, Saving
from wpp_user.state.descriptors import inotify_events
from wpp_user.state.descriptors.kind import Found, Holder, Kind, Record, Restorer, Saver
from wpp_user.state.descriptors.lookup import Opener, Table
from wpp_user.state.descriptors.watched_files import Inode, WatchedFiles, is_at, watches
from wpp_user.text import shown


class FileWatch(msgspec.Struct, omit_defaults=True):
    number: int
    mask: int
    path: bytes = b""
    held: int | None = None  # The ID of a description of the file, if it has no path.


class Inotify(Record, tag="inotify"):
    watches: list[FileWatch]
    events: list[inotify.Event] = msgspec.field(default_factory=list)  # Unread.

    def describe(self) -> str:
        return f"inotify with {len(self.watches)} watches"


class InotifySaver(Saver[Inotify]):
    def __init__(self, saving: Saving) -> None:
        super().__init__(saving)
        self._records: dict[Found, Inotify] = {}

    @staticmethod
    def claims(found: Found) -> bool:
        return found.link == b"anon_inode:inotify"

    @staticmethod
    def suspicions(job: Job, found: list[Found]) -> Iterable[str]:
        """Also finds the watched files ahead of a save."""
        files = job.part(WatchedFiles)
        for one in found:
            inodes = {inode for _, _, inode in watches(one.info)}
            unknown = inodes - files.paths.keys()
            lost = files.work_ahead(unknown - _deleted(one, unknown), one.process)
            yield from (one.complaint(_lost(inode)) for inode in lost)
            if obstacle := inotify_events.obstacle(one):
                with suppress(OSError), closing(taken_from(one.process.pid, one.number)) as fd:
                    if unread(fd):
                        yield one.complaint(obstacle)

    def capture(self, found: Found) -> Inotify:
        return self._records.setdefault(found, Inotify([]))

    def finish(self) -> None:
        table = self.saving.part(Table)
        deleted = [found for found in table.found if found.link.endswith(DELETED) and not found.stat.st_nlink]
        for found, record in self._records.items():
            listed = sorted(watches(found.info))
            held = {
                inode: one.id
                for one in deleted
                for _, _, inode in listed
                if inode.number == one.stat.st_ino and is_at(one.proc_path.encode(), inode, follow=True)
            }
            named = [inode for _, _, inode in listed if inode not in held]
            paths = self.saving.job.part(WatchedFiles).find(named, found.process)
            for number, mask, inode in listed:
                if inode not in paths and inode not in held:
                    raise found.refuse(_lost(inode))
                record.watches.append(FileWatch(number, mask, paths.get(inode, b""), held.get(inode)))
            if unread(found.fd):
                self._add_events(found, record)

    def _add_events(self, found: Found, record: Inotify) -> None:
        if obstacle := inotify_events.obstacle(found):
            raise found.refuse(obstacle)
        every = self.saving.part(Table).found
        watched = {
            watch.number: (
                watch.mask,
                watch.path if watch.held is None else every[watch.held].proc_path.encode(),
            )
            for watch in record.watches
        }
        record.events = inotify_events.Loan(self.saving, found, watched).events
        ended = inotify_events.ended(record.events)
        record.watches = [watch for watch in record.watches if watch.number not in ended]


def _deleted(found: Found, inodes: set[Inode]) -> set[Inode]:
    """Those that the process has open without a name."""
    numbers = set()
    if inodes:
        for entry in os.scandir(f"/proc/{found.directory}/fd"):
            if not entry.stat().st_nlink:
                numbers.add(entry.stat().st_ino)
    return {inode for inode in inodes if inode.number in numbers}


def _lost(inode: Inode) -> str:
    where = f"inode {inode.number} on device {os.major(inode.device)}:{os.minor(inode.device)}"
    return f"an inotify instance that watches a file to which no path was found ({where})"


class InotifyRestorer(Restorer[Inotify]):
    """The watches come last of all, so that they report nothing that the restore does."""

    def __init__(self, restoring: Restoring, records: dict[int, Inotify]) -> None:
        super().__init__(restoring, records)
        self._opener = restoring.part(Opener)

    def recreate(self, id: int) -> int:
        try:
            return inotify.create()
        except OSError as error:
            raise RestoreFailed(
                f"cannot make an inotify instance: {error.strerror}; see fs.inotify.max_user_instances"
            ) from None

    def finish(self, id: int, holders: list[Holder]) -> None:
        fd, saved = os.dup(self._opener.open(id)), self.records[id].watches
        held = {
            watch.number: os.open(through(self._opener.open(watch.held)), os.O_PATH)
            for watch in saved
            if watch.held is not None
        }

        def add_all() -> None:
            if events := self.records[id].events:
                with inotify_events.workshop(self.restoring.job) as directory:
                    refill = inotify.Refill(fd, directory)
                    refill.add(events)
                    refill.finish()
            for watch in saved:
                _add(fd, watch, held.get(watch.number))
            inotify.set_next_number(fd, 1 + max([0, *(e.number for e in events), *(w.number for w in saved)]))
            paths = {watch.number: watch.path for watch in saved if watch.path}
            now = watches(procfs.Fields(procfs.read("self", f"fdinfo/{fd}")))
            known = self.restoring.job.part(WatchedFiles).paths
            known.update((inode, paths[number]) for number, _, inode in now if number in paths)

        for one in (fd, *held.values()):
            self.restoring.closing(one)
        self.restoring.last_steps.append(add_all)


def _add(fd: int, watch: FileWatch, held: int | None) -> None:
    def add(path: bytes, mask: int) -> int:
        return inotify.add_watch(fd, path, mask, watch.number)

    try:
        if held is not None:
            number = add(through(held), watch.mask)
        elif os.path.lexists(watch.path):
            number = add(watch.path, watch.mask | inotify.DONT_FOLLOW)
        else:
            import tempfile

            # The program learns that the file is gone, as if it had been running.
            with tempfile.NamedTemporaryFile() as stand_in:
                number = add(
                    os.fsencode(stand_in.name),
                    watch.mask & (inotify.DELETE_SELF | ~inotify.EVENTS) | inotify.DONT_FOLLOW,
                )
    except OSError as error:
        raise RestoreFailed(
            f"cannot watch {shown(watch.path)} with inotify again: {error.strerror}"
        ) from None
    if number != watch.number:
        raise RestoreFailed(f"the job watches {shown(watch.path)} and another file, and now they are one")


KIND = Kind(Inotify, InotifySaver, InotifyRestorer)
