"""System calls that Python's library lacks, made by this process."""

from __future__ import annotations

import errno
import mmap
import os
import struct
from collections.abc import Iterable

from wpp_native.process import ffi, lib
from wpp_user.linux import arch

KCMP_FILE, KCMP_VM, KCMP_FILES, KCMP_FS = range(4)
SET_DUMPABLE = 4  # For prctl.


def checked(result: int) -> int:
    """Turns the kernel's minus errno into an exception."""
    if -4096 < result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def address_of(buffer: bytes | bytearray | mmap.mmap) -> int:
    """It holds as long as the buffer lives and keeps its size."""
    return int(ffi.cast("intptr_t", ffi.from_buffer(buffer)))


def syscall(name: str, *arguments: int | bytes | bytearray) -> int:
    """Bytes go by address; the kernel may write to a bytearray."""
    words = [value if isinstance(value, int) else address_of(value) for value in arguments]
    return checked(lib.local_syscall(arch.syscall_number(name), *words, *[0] * (6 - len(words))))


def kcmp(kind: int, pid: int, other: int, index: int = 0, other_index: int = 0) -> int:
    """0 if two tasks share that kernel object, else 1 or 2 by a fixed order."""
    return checked(lib.local_syscall(arch.syscall_number("kcmp"), pid, other, kind, index, other_index, 0))


def current_cpu() -> int:
    number = bytearray(4)
    syscall("getcpu", number)
    return int.from_bytes(number, "little")


def pidfd_open(pid: int, flags: int = 0) -> int:
    return syscall("pidfd_open", pid, flags)


def pidfd_getfd(pidfd: int, number: int) -> int:
    return syscall("pidfd_getfd", pidfd, number, 0)


def user_device(number: int) -> int:
    """A device number as fdinfo shows it, in the form of stat()."""
    return os.makedev(number >> 20, number & 0xFFFFF)


def signal_mask(signals: Iterable[int]) -> int:
    return sum(1 << number - 1 for number in set(signals))


def signalfd(signals: Iterable[int]) -> int:
    mask = struct.pack("Q", signal_mask(signals))
    return syscall("signalfd4", -1, mask, len(mask), os.O_NONBLOCK | os.O_CLOEXEC)


def read_memory(pid: int, address: int, size: int) -> bytearray:
    data = bytearray(size)
    _transfer(pid, address, data, write=False)
    return data


def write_memory(pid: int, address: int, data: bytes | bytearray) -> None:
    _transfer(pid, address, data, write=True)


def _transfer(pid: int, address: int, data: bytes | bytearray, *, write: bool) -> None:
    if checked(lib.memory_transfer(pid, address, ffi.from_buffer(data), len(data), write)) != len(data):
        checked(-errno.EFAULT)


def force_memory(pid: int, address: int, data: bytes) -> None:
    """Writes even where the process itself may not."""
    with open(f"/proc/{pid}/mem", "r+b", buffering=0) as memory:
        os.pwrite(memory.fileno(), data, address)
