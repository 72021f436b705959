"""A region's flags: how they are read from smaps, and how a region is mapped again with them."""

from __future__ import annotations

import mmap
from typing import TYPE_CHECKING

from wpp_user.firmware import Region
from wpp_user.linux import procfs, vdso

if TYPE_CHECKING:
    from wpp_user.linux.remote import Call, Remote

# These bits are part of the store format.
SHARED = 1 << 0
GROWS_DOWN = 1 << 1
NO_RESERVE = 1 << 2
LOCKED = 1 << 3
LOCKED_ON_FAULT = 1 << 4
DONT_FORK = 1 << 5
DONT_DUMP = 1 << 6
HUGE_PAGES = 1 << 7
NO_HUGE_PAGES = 1 << 8
WIPE_ON_FORK = 1 << 9
MERGEABLE = 1 << 10
SEQUENTIAL = 1 << 11
RANDOM = 1 << 12
SEALED = 1 << 13
DROPPABLE = 1 << 14
PROTECTION_KEY = 1 << 15
SHADOW_STACK = 1 << 16
SYNC = 1 << 17
# Six bits for the logarithm of the page size of a hugetlb region.
HUGETLB_SHIFT = 24
HUGETLB = 63 << HUGETLB_SHIFT

UNSUPPORTED = {PROTECTION_KEY: "memory protection keys", SHADOW_STACK: "a shadow stack"}

_BY_NAME = {
    b"gd": GROWS_DOWN,
    b"nr": NO_RESERVE,
    b"lo": LOCKED,
    b"lf": LOCKED_ON_FAULT,
    b"dc": DONT_FORK,
    b"dd": DONT_DUMP,
    b"hg": HUGE_PAGES,
    b"nh": NO_HUGE_PAGES,
    b"wf": WIPE_ON_FORK,
    b"mg": MERGEABLE,
    b"sr": SEQUENTIAL,
    b"rr": RANDOM,
    b"sl": SEALED,
    b"dp": DROPPABLE,
    b"ss": SHADOW_STACK,
    b"sf": SYNC,
}

# What each advice sets and clears.
ADVICE = {
    mmap.MADV_NORMAL: (0, SEQUENTIAL | RANDOM),
    mmap.MADV_RANDOM: (RANDOM, SEQUENTIAL),
    mmap.MADV_SEQUENTIAL: (SEQUENTIAL, RANDOM),
    mmap.MADV_DONTFORK: (DONT_FORK, 0),
    mmap.MADV_DOFORK: (0, DONT_FORK),
    mmap.MADV_HUGEPAGE: (HUGE_PAGES, NO_HUGE_PAGES),
    mmap.MADV_NOHUGEPAGE: (NO_HUGE_PAGES, HUGE_PAGES),
    mmap.MADV_DONTDUMP: (DONT_DUMP, 0),
    mmap.MADV_DODUMP: (0, DONT_DUMP),
    mmap.MADV_MERGEABLE: (MERGEABLE, 0),
    18: (WIPE_ON_FORK, 0),
    19: (0, WIPE_ON_FORK),
}
# Another kernel may lack these, and the program cannot tell.
_HINTS = HUGE_PAGES | NO_HUGE_PAGES | MERGEABLE

MAP_FIXED, MAP_GROWSDOWN, MAP_LOCKED, MAP_NORESERVE = 0x10, 0x100, 0x2000, 0x4000
MAP_STACK, MAP_HUGETLB, MAP_DROPPABLE, MAP_TYPE = 0x20000, 0x40000, 0x08, 0x0F
MAP_SYNC, _MAP_SHARED_VALIDATE = 0x80000, 0x03
_MAP_HUGE_SHIFT = 26
_MLOCK_ONFAULT = 1


def is_the_programs(mapping: procfs.Mapping) -> bool:
    """The kernel makes the others anew in each process."""
    return mapping.name not in vdso.NAMES and mapping.name != b"[uprobes]"


def flags_of(mapping: procfs.Mapping, details: procfs.Fields) -> int:
    # Linux 6.1 has no name for locking on fault.
    names = details.get("VmFlags").replace(b"lo ??", b"lo lf").split()
    flags = sum(_BY_NAME.get(name, 0) for name in names) | SHARED * mapping.shared
    if b"ht" in names:
        flags |= (details.number("KernelPageSize") * 1024).bit_length() - 1 << HUGETLB_SHIFT
    # The kernel gives execute-only memory a key by itself.
    if details.number("ProtectionKey") and mapping.prot != mmap.PROT_EXEC:
        flags |= PROTECTION_KEY
    return flags


def queue_mapping(remote: Remote, region: Region, fd: int) -> Call | None:
    """`fd` is the process's descriptor for the region's file, or -1.

    If the call that is returned fails, the file system takes MAP_SYNC without keeping its promise.
    """
    flags = mmap.MAP_SHARED if region.flags & SHARED else mmap.MAP_PRIVATE
    flags |= MAP_FIXED | MAP_GROWSDOWN * bool(region.flags & GROWS_DOWN)
    flags |= MAP_NORESERVE * bool(region.flags & NO_RESERVE)
    what = f"map memory at {region.start:#x}"
    if fd < 0:
        flags |= mmap.MAP_ANONYMOUS
        if region.flags & HUGETLB:
            flags |= MAP_HUGETLB | (region.flags & HUGETLB) >> HUGETLB_SHIFT << _MAP_HUGE_SHIFT
            what += " in huge pages (reserve them with vm.nr_hugepages)"
    place, offset = (region.start, region.end - region.start, region.prot), region.offset if fd >= 0 else 0
    validated = None
    if region.flags & SYNC:
        flags |= MAP_SYNC
        what += " with MAP_SYNC, for which its file must be on a file system mounted with dax"
        if region.flags & SHARED and fd >= 0:
            validated = remote.queue("mmap", *place, flags | _MAP_SHARED_VALIDATE, fd, offset, may_fail=True)
    remote.queue("mmap", *place, flags, fd, offset, what=what)
    if region.flags & DROPPABLE:
        # Before Linux 6.11 it stays private memory that is wiped on fork, which keeps all its promises.
        flags = flags & ~MAP_TYPE | MAP_DROPPABLE
        remote.queue("mmap", *place, flags, -1, may_fail=True)
    return validated


def queue_advice(remote: Remote, region: Region) -> None:
    if region.flags:
        for advice, (sets, _) in ADVICE.items():
            if region.flags & sets:
                remote.queue(
                    "madvise", region.start, region.end - region.start, advice, may_fail=bool(sets & _HINTS)
                )


def queue_locking(remote: Remote, region: Region) -> None:
    """For when the pages are in place."""
    size = region.end - region.start
    if region.flags & LOCKED:
        # Locking memory that cannot be touched sets the flag and then reports that it could not fill it.
        on_fault = _MLOCK_ONFAULT * bool(region.flags & LOCKED_ON_FAULT)
        what = "lock its memory (raise `ulimit -l`)"
        remote.queue("mlock2", region.start, size, on_fault, may_fail=not region.prot, what=what)
    if region.flags & SEALED:
        remote.queue("mseal", region.start, size, 0, what="seal its memory, which needs Linux 6.10")
