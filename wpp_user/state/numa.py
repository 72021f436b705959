"""The NUMA policies of single regions."""

from __future__ import annotations

from collections.abc import Callable

import msgspec

from wpp_user.linux.remote import Call, Remote
from wpp_user.state.context import Frozen

NODE_BITS = 1024
_OF_ADDRESS = 2
_MODE_SIZE = 8


class Policy(msgspec.Struct):
    start: int
    end: int
    mode: int
    nodes: bytes


def ask(process: Frozen) -> Callable[[], list[Policy]]:
    """Most regions are the code and data of libraries, or guards, and are not worth a call."""
    remote, asked = process.remote, []
    for mapping in process.maps:
        if mapping.prot and (mapping.shared or not mapping.inode):
            remote.make_room()
            out = remote.buffer(_MODE_SIZE + NODE_BITS // 8)
            nodes = out.address + _MODE_SIZE
            remote.queue("get_mempolicy", out, nodes, NODE_BITS, mapping.start, _OF_ADDRESS, may_fail=True)
            asked.append((mapping, out))
    return lambda: [
        Policy(mapping.start, mapping.end, mode, out.data[_MODE_SIZE:])
        for mapping, out in asked
        if (mode := out.unpack("i")[0])
    ]


def restore(remote: Remote, policies: list[Policy]) -> list[Call]:
    """For before the pages come. This machine may lack the nodes, so the caller warns of what failed."""
    calls = [
        remote.queue(
            "mbind", p.start, p.end - p.start, p.mode, p.nodes, NODE_BITS, may_fail=True, what="memory policy"
        )
        for p in policies
    ]
    remote.run()
    return calls
