"""How a job is supervised. A save holds these, so that a restored job keeps them."""

from __future__ import annotations

import signal
from typing import Literal

import msgspec


class Options(msgspec.Struct, frozen=True, kw_only=True):
    """Times are in seconds. Each field is the command-line option of the same name."""

    track: Literal["intercept", "sample"] = "intercept"
    backend: Literal["file", "mmap"] = "file"
    drain: bool = True
    budget: float | None = None
    every: float | None = None
    keep: int = 2
    persist_on: tuple[int, ...] = (signal.SIGTERM.value, signal.SIGPWR.value)
    before_persist: bytes | None = None
    after_restore: bytes | None = None
    hook_timeout: float = 2.0
    restore_signal: int | None = None
    allow_io_uring: bool = False
    undo_limit: int | None = None  # In bytes.
