"""The hard links by which the undo record keeps files that the job has removed."""

from __future__ import annotations

import os

from wpp_user.state.context import Job


class KeptLinks:
    """To the job, a file with no other name is deleted."""

    def __init__(self, job: Job) -> None:
        self._paths: dict[tuple[int, int], list[bytes]] = {}

    def add(self, found: os.stat_result, path: bytes) -> None:
        self._paths.setdefault((found.st_dev, found.st_ino), []).append(path)

    def of(self, found: os.stat_result) -> list[bytes]:
        return [path for path in self._paths.get((found.st_dev, found.st_ino), ()) if os.path.lexists(path)]

    def forget_removed(self) -> None:
        for key, paths in self._paths.copy().items():
            if not any(map(os.path.lexists, paths.copy())):
                self._paths.pop(key, None)
