"""A thread's IDs and capabilities. A restored thread never has more of either than it had."""

from __future__ import annotations

import struct

import msgspec

from wpp_user.linux import procfs
from wpp_user.state.context import Blank

GET_SECUREBITS, _SET_SECUREBITS = 27, 28
_NO_SETUID_FIXUP, _KEEP_CAPABILITIES = 4, 16
_SET_KEEP_CAPABILITIES = 8
_CAP_SETPCAP = 1 << 8
_DROP_FROM_BOUNDS = 24
_SET_NO_NEW_PRIVS = 38
_AMBIENT, _RAISE, _CLEAR_ALL = 47, 2, 4
_CAPABILITIES_V3 = struct.pack("Ii", 0x20080522, 0)


class Credentials(msgspec.Struct):
    uids: list[int]  # Real, effective, saved and for the file system.
    gids: list[int]
    groups: list[int]
    inheritable: int
    permitted: int
    effective: int
    bounding: int
    ambient: int
    no_new_privileges: bool
    securebits: int = 0


def read(status: procfs.Fields, securebits: int = 0) -> Credentials:
    return Credentials(
        status.numbers("Uid"),
        status.numbers("Gid"),
        status.numbers("Groups"),
        status.number("CapInh", 16),
        status.number("CapPrm", 16),
        status.number("CapEff", 16),
        status.number("CapBnd", 16),
        status.number("CapAmb", 16),
        bool(status.number("NoNewPrivs")),
        securebits,
    )


def _bits(mask: int) -> list[int]:
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


def queue_capabilities(process: Blank, tid: int, effective: int, permitted: int, inheritable: int) -> None:
    halves = [mask >> shift & 0xFFFFFFFF for shift in (0, 32) for mask in (effective, permitted, inheritable)]
    sets = struct.pack("6I", *halves)
    process.remote.queue("capset", _CAPABILITIES_V3, sets, tid=tid, what="set its capabilities")


def queue(process: Blank, tid: int, saved: Credentials, now: Credentials) -> None:
    """`now` is what the blank thread has. Capabilities that it lacks stay away."""

    def call(name: str, *arguments: int | bytes) -> None:
        process.remote.queue(name, *arguments, tid=tid, what="set its credentials")

    other_user = saved.uids != now.uids
    # An ordinary user cannot choose groups, and gets those of the login that restores.
    if not now.uids[1]:
        if saved.groups != now.groups:
            call("setgroups", len(saved.groups), struct.pack(f"{len(saved.groups)}I", *saved.groups))
        call("setresgid", *saved.gids[:3])
        call("setfsgid", saved.gids[3])
    if other_user:
        call("prctl", _SET_SECUREBITS, _NO_SETUID_FIXUP)
        call("setresuid", *saved.uids[:3])
        call("setfsuid", saved.uids[3])

    inheritable = saved.inheritable & (now.permitted | now.inheritable)
    queue_capabilities(process, tid, now.effective, now.permitted, inheritable)
    call("prctl", _AMBIENT, _CLEAR_ALL)
    for capability in _bits(saved.ambient & now.permitted):
        call("prctl", _AMBIENT, _RAISE, capability)
    # Without the right to drop bounds, a thread that can gain no privilege is as good as bounded.
    if now.effective & _CAP_SETPCAP or not saved.no_new_privileges:
        for capability in _bits(now.bounding & ~saved.bounding):
            call("prctl", _DROP_FROM_BOUNDS, capability)
    if saved.securebits == _KEEP_CAPABILITIES and not other_user:
        call("prctl", _SET_KEEP_CAPABILITIES, 1)  # The one bit that needs no privilege.
    elif other_user or saved.securebits:
        call("prctl", _SET_SECUREBITS, saved.securebits)
    queue_capabilities(
        process, tid, saved.effective & now.permitted, saved.permitted & now.permitted, inheritable
    )
    if saved.no_new_privileges:
        call("prctl", _SET_NO_NEW_PRIVS, 1)
