"""Tells systemd how the job is doing, where it runs as a service of Type=notify."""

from __future__ import annotations

import os
import socket
from contextlib import suppress


def _send(message: str) -> None:
    address = os.environb.get(b"NOTIFY_SOCKET", b"")
    if address[:1] in (b"/", b"@"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(
                message.encode(), socket.MSG_DONTWAIT, b"\0" + address[1:] if address[0] == 64 else address
            )


def ready() -> None:
    _send("READY=1")


def more_time(seconds: float) -> None:
    """Puts off the timeout of the start or stop that is under way."""
    _send(f"EXTEND_TIMEOUT_USEC={seconds * 1e6:.0f}")
