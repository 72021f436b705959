"""Signal descriptors. The signals that wait belong to the threads."""

from __future__ import annotations

from wpp_user.linux import syscalls
from wpp_user.state.descriptors.kind import Found, Kind, Record, Restorer, Saver


class Signalfd(Record, tag="signalfd"):
    mask: int


class SignalfdSaver(Saver[Signalfd]):
    @staticmethod
    def claims(found: Found) -> bool:
        return found.link == b"anon_inode:[signalfd]"

    def capture(self, found: Found) -> Signalfd:
        return Signalfd(found.info.number("sigmask", 16))


class SignalfdRestorer(Restorer[Signalfd]):
    def recreate(self, id: int) -> int:
        mask = self.records[id].mask
        return syscalls.signalfd(bit + 1 for bit in range(64) if mask >> bit & 1)


KIND = Kind(Signalfd, SignalfdSaver, SignalfdRestorer)
