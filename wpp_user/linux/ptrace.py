"""Reads and sets the state of a held thread, with the requests that python-ptrace has no name for."""

from __future__ import annotations

import ctypes
import errno
import os
import struct
from typing import NamedTuple

from ptrace import PtraceError
from ptrace.binding.func import PTRACE_GETREGS, PTRACE_SETREGS, ptrace
from ptrace.binding.linux_struct import user_regs_struct

from wpp_user.linux import arch
from wpp_user.linux.syscalls import address_of

_GETREGSET, _SETREGSET = 0x4204, 0x4205
_PEEKSIGINFO, _GETSIGMASK, _SETSIGMASK = 0x4209, 0x420A, 0x420B
_GET_SECCOMP_FILTER, _GET_RSEQ_CONFIGURATION, _GET_CALL_DISPATCH = 0x420C, 0x420F, 0x4211
SIGINFO_SIZE = 128
_LONGEST_FILTER = 4096 * 8


def _request(request: int, tid: int, address: int, data: bytes | bytearray) -> int:
    try:
        return int(ptrace(request, tid, address, address_of(data)))
    except PtraceError as error:
        raise OSError(error.errno, os.strerror(error.errno)) from None


def registers(tid: int) -> arch.Registers:
    raw = bytearray(ctypes.sizeof(user_regs_struct))
    _request(PTRACE_GETREGS, tid, 0, raw)
    return arch.Registers(bytes(raw))


def set_registers(tid: int, values: arch.Registers) -> None:
    _request(PTRACE_SETREGS, tid, 0, bytes(values))


def _vector_set(request: int, tid: int, area: bytes | bytearray) -> int:
    legacy = len(area) == arch.LEGACY_VECTOR_SIZE
    iovec = bytearray(struct.pack("PN", address_of(area), len(area)))
    _request(request, tid, arch.LEGACY_VECTOR_REGISTER_SET if legacy else arch.VECTOR_REGISTER_SET, iovec)
    return int(struct.unpack("PN", iovec)[1])


def vector_registers(tid: int) -> bytes:
    area = bytearray(arch.vector_area_size())
    size = _vector_set(_GETREGSET, tid, area)
    return bytes(area[:size])


def set_vector_registers(tid: int, area: bytes) -> None:
    _vector_set(_SETREGSET, tid, area)


def signal_mask(tid: int) -> int:
    """In a call such as ppoll, the mask that comes back afterwards."""
    raw = bytearray(8)
    _request(_GETSIGMASK, tid, len(raw), raw)
    return int.from_bytes(raw, "little")


def set_signal_mask(tid: int, mask: int) -> None:
    _request(_SETSIGMASK, tid, 8, mask.to_bytes(8, "little"))


def queued_signals(tid: int, *, shared: bool) -> list[bytes]:
    """Each siginfo that waits for this thread, or for its process, in order."""
    found: list[bytes] = []
    infos = bytearray(32 * SIGINFO_SIZE)
    while True:
        which = struct.pack("QIi", len(found), shared, 32)
        count = _request(_PEEKSIGINFO, tid, address_of(which), infos)
        if not count:
            return found
        raw = bytes(infos)
        found += [raw[i * SIGINFO_SIZE : (i + 1) * SIGINFO_SIZE] for i in range(count)]


class Rseq(NamedTuple):
    address: int
    size: int
    signature: int


def _if_known(request: int, tid: int, size: int) -> bytes | None:
    raw = bytearray(size)
    try:
        _request(request, tid, size, raw)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return None
    return bytes(raw)


def rseq(tid: int) -> Rseq | None:
    """The thread's registration, with address 0 if it has none; None before Linux 5.13."""
    raw = _if_known(_GET_RSEQ_CONFIGURATION, tid, 24)
    return Rseq(*struct.unpack_from("QII", raw)) if raw else None


def has_filter(tid: int, index: int) -> bool:
    """Whether it has more than `index` seccomp filters. Only root may ask, and only without a filter."""
    try:
        _request(_GET_SECCOMP_FILTER, tid, index, bytearray(_LONGEST_FILTER))
    except FileNotFoundError:
        return False
    return True


def diverts_calls(tid: int) -> bool:
    """Whether it has turned on syscall user dispatch, which Linux shows from 6.4."""
    raw = _if_known(_GET_CALL_DISPATCH, tid, 32)
    return bool(raw and any(raw[:8]))
