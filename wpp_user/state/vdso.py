"""Gives a restored process a working vDSO at the address that it knows."""

from __future__ import annotations

import mmap

import msgspec

from wpp_user.linux import arch, elf, procfs, vdso
from wpp_user.linux.syscalls import write_memory
from wpp_user.state.context import Blank
from wpp_user.state.regions import MAP_FIXED

_MOVE_TO = 3  # MREMAP_MAYMOVE | MREMAP_FIXED
# Its state belongs to the kernel that made it. With blank data pages it makes the system call instead.
_NEVER_FORWARDED = (b"getrandom", b"__vdso_getrandom")


class Piece(msgspec.Struct, frozen=True):
    name: bytes
    start: int
    end: int


def capture(maps: list[procfs.Mapping]) -> list[Piece]:
    return [Piece(mapping.name, mapping.start, mapping.end) for mapping in vdso.mappings(maps)]


def _shape(pieces: list[Piece]) -> list[Piece]:
    return [Piece(each.name, each.start - pieces[0].start, each.end - pieces[0].start) for each in pieces]


def move(process: Blank, pieces: list[Piece], to: int) -> list[Piece]:
    """The code finds its data by distance, so the pieces move together. The ranges must not overlap."""
    moved = [Piece(each.name, each.start + to, each.end + to) for each in _shape(pieces)]
    for old, new in zip(pieces, moved, strict=True):
        size = old.end - old.start
        process.remote.queue("mremap", old.start, size, size, _MOVE_TO, new.start, what="move the vDSO")
        if new.name == vdso.CODE:
            process.remote.gadget = new.start + vdso.image().index(arch.SYSCALL_INSTRUCTION)
    return moved


def restore(process: Blank, live: list[Piece], saved: list[Piece], saved_image: bytes) -> None:
    """`live` lies where the saved process has nothing, and may stay there."""
    if saved_image == vdso.image() and _shape(saved) == _shape(live):
        move(process, live, saved[0].start)
        return
    # Another kernel: the old code stays, as ordinary memory, and its entry points lead to the new code.
    remote = process.remote
    for piece in saved:
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_FIXED
        remote.queue(
            "mmap", piece.start, piece.end - piece.start, mmap.PROT_READ | mmap.PROT_WRITE, flags, -1
        )
    remote.run()
    for piece in saved:
        prot = mmap.PROT_READ
        if piece.name == vdso.CODE:
            new_start = next(each.start for each in live if each.name == vdso.CODE)
            write_memory(
                process.pid, piece.start, _forwarding(saved_image, new_start)[: piece.end - piece.start]
            )
            prot |= mmap.PROT_EXEC
        remote.queue("mprotect", piece.start, piece.end - piece.start, prot)


def _forwarding(old_image: bytes, new_start: int) -> bytearray:
    image = bytearray(old_image)
    new = elf.functions(vdso.image())
    for name, offset in elf.functions(old_image).items():
        if name in new and name not in _NEVER_FORWARDED:
            jump = arch.jump_to(new_start + new[name])
            image[offset : offset + len(jump)] = jump
    return image
