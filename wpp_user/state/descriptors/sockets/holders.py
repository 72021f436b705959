"""Naming the program that has an address which the job needs. Slow, and only for messages."""

from __future__ import annotations

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from wpp_user.state.descriptors.sockets.addresses import Address
from wpp_user.text import shown


def _holder(kind: Any, holds: Callable[[Any], bool]) -> str:
    import psutil

    with suppress(psutil.Error, OSError):
        connections = sorted(psutil.net_connections(kind), key=lambda one: one.status != psutil.CONN_LISTEN)
        for connection in connections:
            if connection.pid and connection.pid != os.getpid() and holds(connection.laddr):
                return f"{shown(psutil.Process(connection.pid).name())} (PID {connection.pid})"
    return "another program"


def port_holder(address: Address, type: int) -> str:
    kind = "tcp" if type == socket.SOCK_STREAM else "udp"
    return _holder(kind, lambda local: bool(local) and address.overlaps(Address(*local)))


def name_holder(*addresses: bytes) -> str:
    """Of a Unix socket with one of these addresses."""
    listed = [address.replace(b"\0", b"@") for address in addresses]
    return _holder("unix", lambda local: os.fsencode(local) in listed)
