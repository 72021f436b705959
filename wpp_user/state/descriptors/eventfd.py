"""Event counters."""

from __future__ import annotations

import os

from wpp_user.state.descriptors.kind import Found, Kind, Record, Restorer, Saver


class Eventfd(Record, tag="eventfd"):
    count: int = 0
    semaphore: bool = False


class EventfdSaver(Saver[Eventfd]):
    @staticmethod
    def claims(found: Found) -> bool:
        return found.link == b"anon_inode:[eventfd]"

    def capture(self, found: Found) -> Eventfd:
        count, semaphore = found.info.number("eventfd-count", 16), found.info.get("eventfd-semaphore")
        return Eventfd(count, semaphore == b"1" if semaphore else counts_down(found.fd, count))


def counts_down(fd: int, count: int) -> bool:
    """Before Linux 6.5 only a read shows whether it is a semaphore. The count is put back."""
    added = max(0, 2 - count)
    if added:
        os.eventfd_write(fd, added)
    taken = os.eventfd_read(fd)
    if taken < added:
        os.eventfd_read(fd)
    elif taken > added:
        os.eventfd_write(fd, taken - added)
    return taken == 1


class EventfdRestorer(Restorer[Eventfd]):
    def recreate(self, id: int) -> int:
        record = self.records[id]
        fd = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_SEMAPHORE * record.semaphore)
        os.eventfd_write(fd, record.count)
        return fd


KIND = Kind(Eventfd, EventfdSaver, EventfdRestorer)
