"""Where and how urgently a thread runs."""

from __future__ import annotations

import os
import struct
from collections.abc import Callable

import msgspec

from wpp_user.linux.remote import Call, Remote
from wpp_user.state.numa import NODE_BITS

_ATTRIBUTES_SIZE = 48
_IO_OF_THREAD = 1


class Scheduling(msgspec.Struct, omit_defaults=True):
    attributes: bytes  # struct sched_attr
    io_priority: int = 0
    # Only if the thread chose them. Else it gets those of wpp-restore, which a scheduler may have chosen.
    cpus: list[int] | None = None
    memory_policy: tuple[int, bytes] | None = None


def ask(remote: Remote, tid: int) -> Callable[[], Scheduling]:
    attributes, mode, nodes = (
        remote.buffer(_ATTRIBUTES_SIZE),
        remote.buffer(4),
        remote.buffer(NODE_BITS // 8),
    )
    remote.queue("sched_getattr", 0, attributes, attributes.size, 0, tid=tid)
    io_priority = remote.queue("ioprio_get", _IO_OF_THREAD, 0, tid=tid, may_fail=True)
    remote.queue("get_mempolicy", mode, nodes, NODE_BITS, 0, 0, tid=tid, may_fail=True)

    def answer() -> Scheduling:
        cpus = os.sched_getaffinity(tid)
        return Scheduling(
            attributes.data,
            max(io_priority.result, 0),
            None if cpus == os.sched_getaffinity(0) else sorted(cpus),
            (mode.unpack("i")[0], nodes.data) if any(mode.data) else None,
        )

    return answer


def queue(remote: Remote, tid: int, saved: Scheduling) -> list[Call]:
    """This machine may not allow all of it. That costs only speed, so the caller warns of what failed."""
    attributes = bytearray(saved.attributes)
    if struct.unpack_from("4xI", attributes)[0] in (os.SCHED_OTHER, os.SCHED_BATCH, os.SCHED_IDLE):
        attributes[24:32] = bytes(8)  # The time slice, which is the old kernel's default.
    wanted: list[tuple[str, str, tuple[int | bytes, ...]]] = [
        ("priority", "sched_setattr", (0, bytes(attributes), 0))
    ]
    if saved.io_priority:
        wanted.append(("I/O priority", "ioprio_set", (_IO_OF_THREAD, 0, saved.io_priority)))
    if saved.cpus:
        mask = sum(1 << cpu for cpu in saved.cpus).to_bytes(saved.cpus[-1] // 64 * 8 + 8, "little")
        wanted.append(("CPU affinity", "sched_setaffinity", (0, len(mask), mask)))
    if saved.memory_policy:
        wanted.append(("memory policy", "set_mempolicy", (*saved.memory_policy, NODE_BITS)))
    return [
        remote.queue(name, *arguments, tid=tid, may_fail=True, what=what) for what, name, arguments in wanted
    ]
