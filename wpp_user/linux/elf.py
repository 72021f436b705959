"""Just enough of ELF64 for the restorer and the vDSO."""

from __future__ import annotations

import struct

_LOAD, _EXECUTABLE = 1, 1
_DYNAMIC_SYMBOLS, _FUNCTION = 11, 2


def code(image: bytes) -> tuple[bytes, int]:
    """The executable segment of a program, and the offset of its entry point in that."""
    entry, table = struct.unpack_from("<QQ", image, 24)
    step, count = struct.unpack_from("<HH", image, 54)
    for at in range(table, table + step * count, step):
        kind, flags, offset, address, _, size = struct.unpack_from("<IIQQQQ", image, at)
        if kind == _LOAD and flags & _EXECUTABLE:
            return image[offset : offset + size], entry - address
    raise ValueError("no executable segment")


def functions(image: bytes) -> dict[bytes, int]:
    """The address of each function that a shared object exports."""
    (table,) = struct.unpack_from("<Q", image, 40)
    step, count = struct.unpack_from("<HH", image, 58)
    sections = [struct.unpack_from("<IIQQQQI", image, table + step * i) for i in range(count)]
    found = {}
    for _, kind, _, _, offset, size, names in sections:
        if kind == _DYNAMIC_SYMBOLS:
            for name, info, _, section, address, _ in struct.iter_unpack("<IBBHQQ", image[offset:][:size]):
                if info & 0xF == _FUNCTION and section:
                    found[image[sections[names][4] + name :].partition(b"\0")[0]] = address
    return found
