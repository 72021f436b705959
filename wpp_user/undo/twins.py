"""Finds another name of a file that is about to lose one.

A rewind can link the name again from there. A link in the store would serve too, but the job could see it in
the link count, and gzip for one refuses a file with a second name.
"""

from __future__ import annotations

import os
import time

from wpp_user.linux.fds import identity
from wpp_user.state.files.handles import names_of
from wpp_user.undo.lookup import is_below, lstat, parent_of

_MOST_SEARCHED, _MOST_REMEMBERED = 2000, 10_000
# Where a tree of links to far-away files is removed, searching may take this share of the time.
_SHARE, _BURST = 0.05, 0.1


class Twins:
    def __init__(self, store: bytes) -> None:
        self._store = os.path.realpath(store)
        self._linked: dict[tuple[int, int], list[bytes]] = {}
        self._paid_off = 0.0

    def note_link(self, found: os.stat_result, *paths: bytes) -> None:
        if len(self._linked) > _MOST_REMEMBERED:
            self._linked.clear()
        self._linked[identity(found)] = list(filter(None, paths))

    def find(self, path: bytes, found: os.stat_result) -> bytes:
        def is_twin(name: bytes) -> bool:
            other = None if name == path or is_below(name, self._store) else lstat(name)
            return bool(other and identity(other) == identity(found) and os.path.realpath(name) == name)

        twin = next(filter(is_twin, self._linked.get(identity(found), ())), b"")
        if not twin and self._paid_off < (began := time.monotonic()) + _BURST / _SHARE:
            twin = next(
                filter(is_twin, names_of(parent_of(path), found.st_ino, found.st_dev, _MOST_SEARCHED)), b""
            )
            if not twin:
                self._paid_off = max(self._paid_off, began) + (time.monotonic() - began) / _SHARE
        return twin
