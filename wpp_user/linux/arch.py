"""All that the Python knows about x86-64."""

from __future__ import annotations

import struct
from functools import cache
from typing import Any

from wpp_native.process import ffi, lib

NAME = "x86_64"
PAGE = 4096
USER_END = 0x7FFF_FFFF_F000
SYSCALL_INSTRUCTION = b"\x0f\x05"
EPOLL_EVENT = struct.Struct("<IQ")
_NOTE_MARK = 0x77707021  # As in native/arch.h.
# handler, flags, restorer, mask
SIGACTION = struct.Struct("<4Q")

# Calls that python-ptrace is too old for, and those needed before it is loaded.
_NUMBERS = {
    "rt_sigqueueinfo": 129,
    "prctl": 157,
    "timerfd_create": 283,
    "timerfd_settime": 286,
    "signalfd4": 289,
    "kcmp": 312,
    "userfaultfd": 323,
    "rseq": 334,
    "pidfd_send_signal": 424,
    "pidfd_open": 434,
    "clone3": 435,
    "close_range": 436,
    "openat2": 437,
    "pidfd_getfd": 438,
    "mseal": 462,
}


@cache
def _known_numbers() -> dict[str, int]:
    from ptrace.syscall.names import SYSCALL_NAMES

    # From 512 on, the names come a second time, for x32.
    return {name: number for number, name in SYSCALL_NAMES.items() if number < 512}


def syscall_number(name: str) -> int:
    return _NUMBERS.get(name) or _known_numbers()[name]


@cache
def _layout() -> Any:
    from ptrace.binding.linux_struct import user_regs_struct

    return user_regs_struct


def signed(word: int) -> int:
    return word - (1 << 64) if word >> 63 else word


class Registers:
    """A thread's general registers, its TLS base among them."""

    def __init__(self, raw: bytes) -> None:
        self._words = _layout().from_buffer_copy(raw)

    def __bytes__(self) -> bytes:
        return bytes(self._words)

    @property
    def pc(self) -> int:
        return int(self._words.rip)

    @pc.setter
    def pc(self, address: int) -> None:
        self._words.rip = address

    @property
    def call(self) -> int:
        """The system call that the thread is in or on its way back from; negative if none."""
        return signed(self._words.orig_rax)

    @call.setter
    def call(self, number: int) -> None:
        self._words.orig_rax = number

    @property
    def result(self) -> int:
        return signed(self._words.rax)

    @result.setter
    def result(self, value: int) -> None:
        self._words.rax = value

    @property
    def arguments(self) -> list[int]:
        words = self._words
        return [words.rdi, words.rsi, words.rdx, words.r10, words.r8, words.r9]

    @property
    def waiting_since(self) -> float | None:
        """The monotonic time from which the tracer counts the timeout of the call, if it has noted one."""
        words = self._words
        return signed(words.rcx) / 1e6 if self.call >= 0 and words.r11 >> 32 == _NOTE_MARK else None

    @waiting_since.setter
    def waiting_since(self, seconds: float) -> None:
        self._words.rcx = int(seconds * 1e6)

    @property
    def is_64_bit(self) -> bool:
        return bool(self._words.cs == 0x33)


def jump_to(address: int) -> bytes:
    """Code that goes on at `address`, fit for the start of a function."""
    return b"\x48\xb8" + struct.pack("<Q", address) + b"\xff\xe0"


# The floating point and vector registers: XSAVE's standard format, whose layout depends on the CPU.

VECTOR_REGISTER_SET = 0x202
LEGACY_VECTOR_REGISTER_SET = 2
LEGACY_VECTOR_SIZE = 512
_XSAVE_HEADER_END = 576
_PROTECTION_KEYS, _TILE_DATA = 9, 18
_COMPONENTS = {2: "AVX", 3: "MPX", 4: "MPX", 5: "AVX-512", 6: "AVX-512", 7: "AVX-512", 17: "AMX", 18: "AMX"}

VectorLayout = dict[int, tuple[int, int]]


def _identify(leaf: int, subleaf: int = 0) -> list[int]:
    words = ffi.new("uint32_t[4]")
    lib.cpu_identify(leaf, subleaf, words)
    return list(words)


@cache
def vector_area_size() -> int:
    """At least the size of the XSAVE area, or that of the legacy one on a CPU without XSAVE."""
    return _identify(0xD)[2] if _identify(1)[2] >> 27 & 1 else LEGACY_VECTOR_SIZE


@cache
def vector_layout() -> VectorLayout:
    """The offset and size of each component beyond SSE."""
    if vector_area_size() == LEGACY_VECTOR_SIZE:
        return {}
    present = _identify(0xD)[0]
    places = {bit: _identify(0xD, bit) for bit in range(2, 32) if present >> bit & 1}
    return {bit: (words[1], words[0]) for bit, words in places.items()}


def layout_difference(saved: VectorLayout) -> str | None:
    """Names vector state that lies differently here.

    More state is as bad as less: the dynamic loader sized its XSAVE buffer when the program started.
    """
    here = vector_layout()
    differing = {bit for bit in {*saved, *here} - {_PROTECTION_KEYS} if saved.get(bit) != here.get(bit)}
    return ", ".join(sorted({_COMPONENTS.get(bit, f"XSAVE component {bit}") for bit in differing})) or None


def _components_in_use(area: bytes) -> int:
    return int.from_bytes(area[LEGACY_VECTOR_SIZE : LEGACY_VECTOR_SIZE + 8], "little")


def unrestorable_vector_state(area: bytes) -> str | None:
    """The kernel takes tile data only for a thread that has run a tile instruction."""
    return "AMX tile registers" if _components_in_use(area) >> _TILE_DATA & 1 else None


def fit_vector_area(saved: bytes, layout: VectorLayout, blank: bytes) -> bytes:
    """The saved registers in the shape of `blank`, an area read on this machine."""
    area = bytearray(blank)
    # The last bytes of the legacy part describe the area itself.
    area[:464] = saved[:464]
    if len(area) > LEGACY_VECTOR_SIZE:
        in_use = _components_in_use(saved) if len(saved) >= _XSAVE_HEADER_END else 3
        kept = in_use & 3
        for bit, (offset, size) in vector_layout().items():
            if in_use >> bit & 1 and offset + size <= len(area):
                area[offset : offset + size] = saved[layout[bit][0] :][:size]
                kept |= 1 << bit
        area[LEGACY_VECTOR_SIZE : LEGACY_VECTOR_SIZE + 8] = kept.to_bytes(8, "little")
    return bytes(area)


# arch_prctl's codes for the right to use AMX, which a process asks for once.
GET_VECTOR_PERMISSIONS, REQUEST_VECTOR_PERMISSION = 0x1022, 0x1023
OPTIONAL_VECTOR_COMPONENTS = (_TILE_DATA,)

# Its codes for whether CPUID may be used.
SETTING_CALL, GET_CPUID, SET_CPUID = "arch_prctl", 0x1011, 0x1012
# With these arguments and a buffer, this call returns more than 0 for a process that has made segments.
READ_SEGMENTS = ("modify_ldt", 0)

# Instructions that a program may have chosen to use, by their names in /proc/cpuinfo.
_FEATURE_PREFIXES = ("avx", "amx_", "sse", "bmi", "xsave", "apx")
_FEATURES = frozenset(
    "3dnow 3dnowprefetch abm adx aes cldemote clflushopt clwb clzero cx16 enqcmd f16c fma fma4 fsgsbase gfni"
    " lahf_lm movbe movdir64b movdiri pclmulqdq pni popcnt rdpid rdpru rdrand rdseed rdtscp rtm serialize"
    " sha_ni ssse3 tbm vaes vpclmulqdq waitpkg xgetbv1 xop".split()
)
_KERNEL_ONLY = frozenset({"xsaves", "xsaveerptr"})


@cache
def cpu_features() -> list[str]:
    with open("/proc/cpuinfo") as lines:
        flags = next(line for line in lines if line.startswith("flags")).partition(":")[2].split()
    usable = {flag for flag in flags if flag in _FEATURES or flag.startswith(_FEATURE_PREFIXES)}
    return sorted(usable - _KERNEL_ONLY)
