"""The machine that a job was saved on, and whether this one will do."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import cache

import msgspec

from wpp_user.linux import arch, vdso


class Machine(msgspec.Struct):
    architecture: str
    host: str
    kernel: str
    cpu_features: list[str]
    vector_layout: arch.VectorLayout
    vdso: bytes


@cache
def capture() -> Machine:
    names = os.uname()
    host = os.fsencode(names.nodename).decode(errors="replace")
    return Machine(arch.NAME, host, names.release, arch.cpu_features(), arch.vector_layout(), vdso.image())


def obstacles(saved: Machine) -> Iterator[str]:
    way_out = "Restore it on a machine like the one it was saved on"
    if saved.architecture != arch.NAME:
        yield f"the job was saved on {saved.architecture} and this machine is {arch.NAME}. {way_out}"
    elif missing := sorted(set(saved.cpu_features) - set(arch.cpu_features())):
        yield f"this CPU lacks {', '.join(missing)}, which the job may be using. {way_out}"
    elif different := arch.layout_difference(saved.vector_layout):
        yield f"this CPU keeps its registers for {different} differently than the job expects. {way_out}"
