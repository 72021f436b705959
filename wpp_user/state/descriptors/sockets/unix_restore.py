"""Recreates Unix sockets."""

from __future__ import annotations

import socket
from collections.abc import Iterable

from wpp_user.state.context import Restoring
from wpp_user.state.descriptors.kind import Holder, Restorer
from wpp_user.state.descriptors.sockets import unix_names
from wpp_user.state.descriptors.sockets.unix import Unix
from wpp_user.state.descriptors.sockets.unix_connections import Connections
from wpp_user.state.descriptors.sockets.unix_datagrams import Datagrams
from wpp_user.state.descriptors.sockets.unix_parts import Sockets


class UnixRestorer(Restorer[Unix]):
    def __init__(self, restoring: Restoring, records: dict[int, Unix]) -> None:
        super().__init__(restoring, records)
        self._sockets = Sockets(restoring, records)

    def obstacles(self) -> Iterable[str]:
        for record in self.records.values():
            if (
                record.name
                and record.needs_name
                and not (record.name.file and self.restoring.is_planned(record.name.file.path))
                and (found := unix_names.obstacle(record.name, record.setup.type))
            ):
                yield found

    def recreate(self, id: int) -> int:
        sockets = self._sockets
        if not sockets.made:
            datagrams = {id: one for id, one in self.records.items() if one.setup.type == socket.SOCK_DGRAM}
            Connections(sockets, {id: one for id, one in self.records.items() if id not in datagrams}).make()
            Datagrams(sockets, datagrams).make()
        sockets.given.add(id)
        return sockets.made[id].fileno()

    def finish(self, id: int, holders: list[Holder]) -> None:
        while self._sockets.later:
            self._sockets.later.pop()()
