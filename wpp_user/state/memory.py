"""A process's address space, apart from the pages: its regions and what the kernel knows of their roles."""

from __future__ import annotations

import errno
import mmap
import os
import struct
from collections.abc import Callable

import msgspec

from wpp_user.errors import Unsupported
from wpp_user.firmware import Region
from wpp_user.linux import arch, procfs
from wpp_user.linux.procfs import Stat
from wpp_user.linux.remote import RemoteError
from wpp_user.state import numa, regions, vdso
from wpp_user.state.context import MOST_PASSED_FDS, Blank, Frozen
from wpp_user.state.files import FileCapture, FileRestore

_BEFORE_BRK = (Stat.START_CODE, Stat.END_CODE, Stat.START_DATA, Stat.END_DATA, Stat.START_BRK)
_AFTER_BRK = (Stat.START_STACK, Stat.START_ARGS, Stat.END_ARGS, Stat.START_ENV, Stat.END_ENV)
_SET_MM, _SET_MM_MAP, _SET_VMA = 35, 14, 0x53564D41
_MS_INVALIDATE = 2
_MCL_FUTURE, _MCL_ONFAULT = 2, 4
_MADV_GUARD_INSTALL = 102
_NAMED = b"[anon:"


class Memory(msgspec.Struct, omit_defaults=True):
    space: int  # The firmware's tables of its regions and pages.
    landmarks: list[int]  # The addresses of struct prctl_mm_map, in order.
    auxv: bytes
    executable: int
    vdso: list[vdso.Piece]
    guards: list[tuple[int, int]] = []
    names: list[tuple[int, int, bytes]] = []
    lock_future: bool = False
    policies: list[numa.Policy] = []
    lock_on_fault: bool | None = None  # For future memory; None if that is not known.

    @property
    def brk(self) -> int:
        return self.landmarks[len(_BEFORE_BRK)]


def capture_regions(
    files: FileCapture, process: Frozen, flagged: list[tuple[procfs.Mapping, int]]
) -> list[Region]:
    found = []
    for mapping, flags in flagged:
        for flag, what in regions.UNSUPPORTED.items():
            if flags & flag:
                raise Unsupported(f"{process} uses {what}")
        file = files.mapped(process, mapping) if mapping.inode or mapping.shared else 0
        found.append(
            Region(mapping.start, mapping.end, mapping.prot, flags, file, mapping.offset if file else 0)
        )
    return found


def ask(files: FileCapture, process: Frozen, space: int) -> Callable[[], Memory]:
    remote = process.remote
    brk = remote.queue("brk", 0)
    # The restorer's own mapping is locked if all new ones are.
    locked = remote.queue("msync", remote.start, arch.PAGE, _MS_INVALIDATE, may_fail=True)
    policies = numa.ask(process)
    vdso.check(process)
    return lambda: Memory(
        space,
        [*(process.stat[n] for n in _BEFORE_BRK), brk.result, *(process.stat[n] for n in _AFTER_BRK)],
        procfs.read(process.task, "auxv"),
        files.executable(process),
        vdso.capture(process.maps),
        names=[(m.start, m.end, m.name[len(_NAMED) : -1]) for m in process.maps if m.name.startswith(_NAMED)],
        lock_future=(lock_future := process.locks_future or locked.result == -errno.EBUSY),
        policies=policies(),
        lock_on_fault=_locks_on_fault(process) if lock_future else None,
    )


def _locks_on_fault(process: Frozen) -> bool | None:
    """Without MCL_ONFAULT, a new mapping is filled at once."""
    remote = process.remote

    def has_gaps(start: int, size: int) -> bool:
        resident = remote.buffer(size // arch.PAGE)
        remote.queue("mincore", start, size, resident)
        remote.run()
        return not all(page & 1 for page in resident.data)

    if not remote.is_lodging:
        return has_gaps(remote.start, remote.size)
    try:
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
        page = remote.call("mmap", 0, arch.PAGE, mmap.PROT_READ, flags, -1)
    except RemoteError:
        return None
    try:
        return has_gaps(page, arch.PAGE)
    finally:
        remote.call("munmap", page, arch.PAGE)


def clear(process: Blank, parking: int) -> list[vdso.Piece]:
    """Leaves only the restorer, and the vDSO at `parking`, which lies right behind the restorer."""
    remote = process.remote
    live = vdso.move(process, vdso.capture(procfs.maps(process.pid)), parking)
    end = live[-1].end if live else parking
    remote.queue("munmap", 0, remote.start)
    remote.queue("munmap", end, arch.USER_END - end)
    return live


def map_regions(files: FileRestore, process: Blank, saved: list[Region]) -> list[str]:
    """Returns what could not be had."""
    remote = process.remote
    validated = []
    by_file: dict[int, list[Region]] = {}
    for region in saved:
        if not region.file:
            regions.queue_mapping(remote, region, -1)
        elif not files.attach(region.file, process, region):
            by_file.setdefault(region.file, []).append(region)
    ids = list(by_file)
    for first in range(0, len(ids), MOST_PASSED_FDS):
        some = ids[first : first + MOST_PASSED_FDS]
        for file, number in zip(some, process.lend([files.open(file) for file in some]), strict=True):
            validated += [regions.queue_mapping(remote, region, number) for region in by_file[file]]
            remote.queue("close", number)
    for region in saved:
        regions.queue_advice(remote, region)
    remote.run()
    if any(call and call.result < 0 for call in validated):
        return [
            "a file that it maps with MAP_SYNC is not in persistent memory here, so the flag has no effect"
        ]
    return []


def finish(process: Blank, memory: Memory, saved: list[Region], executable: int | None) -> None:
    """For when the pages are in place. `executable` is None if the process has executed that file."""
    remote = process.remote
    number = -1 if executable is None else process.lend([executable])[0]
    auxv = remote.buffer(memory.auxv)
    landmarks = struct.pack("12QIi", *memory.landmarks, auxv.address, auxv.size, number)
    remote.queue("prctl", _SET_MM, _SET_MM_MAP, landmarks, len(landmarks), what="set its program and heap")
    if executable is not None:
        remote.queue("close", number)
    for start, end in memory.guards:
        what = "install guard pages, which needs Linux 6.13"
        remote.queue("madvise", start, end - start, _MADV_GUARD_INSTALL, what=what)
    for start, end, name in memory.names:
        remote.queue("prctl", _SET_VMA, 0, start, end - start, name, may_fail=True)
    if memory.lock_future:
        on_fault = memory.lock_on_fault
        if on_fault is None:
            on_fault = any(region.flags & regions.LOCKED_ON_FAULT for region in saved)
        remote.queue("mlockall", _MCL_FUTURE | _MCL_ONFAULT * on_fault, what="lock its future memory")
    for region in saved:
        regions.queue_locking(remote, region)
    remote.run()
    vdso.finish(process, memory.vdso)


def free_address(taken: list[tuple[int, int]], size: int) -> int:
    """A place that overlaps none of the ranges, far from where heaps, stacks and libraries grow."""
    address = arch.USER_END // 8 & -arch.PAGE
    for start, end in sorted(taken):
        if start <= address + size and end >= address:
            address = end + arch.PAGE
    if address + size > arch.USER_END:
        raise OSError(errno.ENOMEM, f"no room for the restorer: {os.strerror(errno.ENOMEM)}")
    return address
