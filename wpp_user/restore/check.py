"""Finds every reason that a restore would fail, and changes nothing."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator

from wpp_user.linux.namespaces import CLOCKS
from wpp_user.state import machine
from wpp_user.state.image import Image


def obstacles(image: Image, *, isolated: bool) -> Iterator[str]:
    """Those of the machine and the user. Files and descriptors add their own."""
    yield from machine.obstacles(image.machine)
    me = os.geteuid()
    others = {uid for p in image.processes.values() for t in p.threads for uid in t.credentials.uids} - {me}
    if me and others:
        yield f"the job ran as user {min(others)}; restore it as that user or as root"
    if not isolated:
        yield from _without_namespaces(image)


def _without_namespaces(image: Image) -> Iterator[str]:
    way_out = "Restore it where namespaces are allowed (`wpp doctor` says how)"
    ids = sorted({tid for node in image.tree for tid in (node.pid, *node.threads)})
    if ids[0] <= os.getpid():
        yield f"the job needs PID {ids[0]}, and IDs here are past that. {way_out}, or in a fresh container"
    if any(time.clock_gettime_ns(CLOCKS[name]) < then for name, then in image.clocks.items()):
        yield f"the job's monotonic clock would run backwards after this reboot. {way_out}"
