"""The standard streams that the job got from wpp-run. After a restore they are those of wpp-restore."""

from __future__ import annotations

import os
import stat

STREAMS = (0, 1, 2)


def fill_closed_streams() -> None:
    """Keeps wpp's own files off the numbers 0 to 2. The job still finds those closed."""
    while (fd := os.open(os.devnull, os.O_RDWR)) in STREAMS:
        pass
    os.close(fd)


def _has_peer(found: os.stat_result) -> bool:
    return stat.S_ISFIFO(found.st_mode) or stat.S_ISSOCK(found.st_mode)


class Streams:
    """Remembers this process's standard streams, so that the job's copies can be recognised."""

    def __init__(self) -> None:
        self.stats = {stream: os.fstat(stream) for stream in STREAMS}
        # The supervisor's copies. Pipes and sockets are known by their inode and need none.
        self.copies = {stream: os.dup(stream) for stream in STREAMS}
        # Pipes, sockets and terminals: one of these is still the stream if the job opens it anew.
        self.channels = {stream for stream in STREAMS if _has_peer(self.stats[stream]) or os.isatty(stream)}
        self._by_inode: dict[tuple[int, int], list[int]] = {}
        for stream, found in self.stats.items():
            self._by_inode.setdefault((found.st_dev, found.st_ino), []).append(stream)

    def of_file(self, found: os.stat_result) -> list[int]:
        """The streams that are open on this file."""
        return self._by_inode.get((found.st_dev, found.st_ino), [])

    def let_go(self) -> None:
        """Once the job has them: whoever is at the other end of a pipe must see it when the job closes it."""
        for stream, found in self.stats.items():
            if _has_peer(found):
                os.close(self.copies.pop(stream))
        null = os.open(os.devnull, os.O_RDWR)
        os.dup2(null, 0)
        os.dup2(null, 1)
        os.close(null)
