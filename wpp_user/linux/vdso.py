"""The kernel's own mappings in every process: the vDSO and its data pages."""

from __future__ import annotations

import errno
import mmap
import os
from functools import cache

from wpp_user.linux import arch, procfs
from wpp_user.linux.syscalls import read_memory

CODE = b"[vdso]"
NAMES = (b"[vvar]", b"[vvar_vclock]", CODE)


def mappings(maps: list[procfs.Mapping]) -> list[procfs.Mapping]:
    return [mapping for mapping in maps if mapping.name in NAMES]


def code(maps: list[procfs.Mapping]) -> procfs.Mapping | None:
    return next((mapping for mapping in reversed(maps) if mapping.name == CODE), None)


@cache
def image() -> bytes:
    """The running kernel's vDSO."""
    found = code(procfs.maps("self"))
    return bytes(read_memory(os.getpid(), found.start, found.end - found.start)) if found else b""


def find_gadget(pid: int, maps: list[procfs.Mapping]) -> int:
    """The address of a system call instruction in the process."""
    if (found := code(maps)) and found.prot & mmap.PROT_EXEC:
        return found.start + image().index(arch.SYSCALL_INSTRUCTION)
    for mapping in maps:
        if mapping.prot & mmap.PROT_EXEC and mapping.prot & mmap.PROT_READ:
            text = read_memory(pid, mapping.start, min(mapping.end - mapping.start, 1 << 21))
            if (offset := text.find(arch.SYSCALL_INSTRUCTION)) >= 0:
                return mapping.start + offset
    raise OSError(errno.ENOEXEC, "it has no vDSO and no other system call instruction")
