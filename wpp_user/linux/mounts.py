"""The mount table of this process."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from wpp_user.linux import procfs


class Mount(NamedTuple):
    id: int
    device: int
    point: bytes
    type: bytes
    writable: bool


def device_number(text: bytes, base: int) -> int:
    major, minor = text.split(b":")
    return os.makedev(int(major, base), int(minor, base))


def mounts() -> Iterator[Mount]:
    for line in procfs.read("self", "mountinfo").split(b"\n")[:-1]:
        id, _, device, _, point, options, *_, type, _, _ = line.split(b" ")
        point = re.sub(rb"\\([0-7]{3})", lambda escape: bytes([int(escape[1], 8)]), point)
        yield Mount(int(id), device_number(device, 10), point, type, options.startswith(b"rw"))
