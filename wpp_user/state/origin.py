"""How a job began. This stays the same from one restore to the next."""

from __future__ import annotations

import msgspec


class Origin(msgspec.Struct):
    program: bytes  # Its absolute path.
    resolved: bytes  # The same without symbolic links.
    argv: list[bytes]
    started_ns: int
    first_pid: int  # The process whose exit status is the job's.
    first_status: int | None = None  # Its wait status, once it has ended.
    restores: int = 0
    directory: bytes = b""  # Where it was started, if that is known.
