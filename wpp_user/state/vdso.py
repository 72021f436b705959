"""Gives a restored process a working vDSO at the address that it knows."""

from __future__ import annotations

import mmap

import msgspec

from wpp_user.errors import Unsupported
from wpp_user.linux import arch, elf, procfs, vdso
from wpp_user.linux.syscalls import read_memory, write_memory
from wpp_user.state.context import Blank, Frozen
from wpp_user.state.regions import MAP_FIXED

_MOVE_TO = 3  # MREMAP_MAYMOVE | MREMAP_FIXED
# Its state belongs to the kernel that made it. With blank data pages it makes the system call instead.
_NEVER_FORWARDED = (b"getrandom", b"__vdso_getrandom")


class Piece(msgspec.Struct, frozen=True):
    name: bytes
    start: int
    end: int

    @property
    def size(self) -> int:
        return self.end - self.start


def capture(maps: list[procfs.Mapping]) -> list[Piece]:
    return [Piece(mapping.name, mapping.start, mapping.end) for mapping in vdso.mappings(maps)]


def check(process: Frozen) -> None:
    """A restore brings back the kernel's own vDSO."""
    if (code := vdso.code(process.maps)) and (
        code.prot != mmap.PROT_READ | mmap.PROT_EXEC
        or read_memory(process.task, code.start, code.end - code.start) != vdso.image()
    ):
        raise Unsupported(f"{process} has changed the code or the protection of its vDSO")


def _shape(pieces: list[Piece]) -> list[Piece]:
    return [Piece(each.name, each.start - pieces[0].start, each.end - pieces[0].start) for each in pieces]


def move(process: Blank, pieces: list[Piece], to: int) -> list[Piece]:
    """The code finds its data by distance, so the pieces move together. The ranges must not overlap."""
    moved = [Piece(each.name, each.start + to, each.end + to) for each in _shape(pieces)]
    for old, new in zip(pieces, moved, strict=True):
        _move_piece(process, old, new.start)
    return moved


def _move_piece(process: Blank, piece: Piece, to: int) -> None:
    process.remote.queue("mremap", piece.start, piece.size, piece.size, _MOVE_TO, to, what="move the vDSO")
    if piece.name == vdso.CODE:
        process.remote.gadget = to + vdso.image().index(arch.SYSCALL_INSTRUCTION)


def restore(process: Blank, live: list[Piece], saved: list[Piece], saved_image: bytes) -> None:
    """`live` lies where the saved process has nothing, and may stay there."""
    sizes = {piece.name: piece.size for piece in live}
    if saved_image == vdso.image() and all(sizes.get(piece.name) == piece.size for piece in saved):
        # The program may have moved or unmapped any of the pieces. The code is needed until `finish`.
        places = {piece.name: piece.start for piece in saved}
        for piece in live:
            if piece.name in places:
                _move_piece(process, piece, places[piece.name])
            elif piece.name != vdso.CODE:
                process.remote.queue("munmap", piece.start, piece.size)
        return
    # Another kernel: the old code stays, as ordinary memory, and its entry points lead to the new code.
    remote = process.remote
    for piece in saved:
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_FIXED
        remote.queue("mmap", piece.start, piece.size, mmap.PROT_READ | mmap.PROT_WRITE, flags, -1)
    remote.run()
    for piece in saved:
        prot = mmap.PROT_READ
        if piece.name == vdso.CODE:
            new_start = next(each.start for each in live if each.name == vdso.CODE)
            write_memory(process.pid, piece.start, _forwarding(saved_image, new_start)[: piece.size])
            prot |= mmap.PROT_EXEC
        remote.queue("mprotect", piece.start, piece.size, prot)


def finish(process: Blank, saved: list[Piece]) -> None:
    """Unmaps the vDSO if the process had none. Calls then go through its code, which must be loaded."""
    if any(piece.name == vdso.CODE for piece in saved):
        return
    remote, maps = process.remote, procfs.maps(process.pid)
    places = {piece.start for piece in saved}
    unwanted = [mapping for mapping in vdso.mappings(maps) if mapping.start not in places]
    own = [m for m in maps if m not in unwanted and not remote.start <= m.start < remote.start + remote.size]
    remote.gadget = vdso.find_gadget(process.pid, own)
    for mapping in unwanted:
        remote.queue("munmap", mapping.start, mapping.end - mapping.start)
    remote.run()


def _forwarding(old_image: bytes, new_start: int) -> bytearray:
    image = bytearray(old_image)
    new = elf.functions(vdso.image())
    for name, offset in elf.functions(old_image).items():
        if name in new and name not in _NEVER_FORWARDED:
            jump = arch.jump_to(new_start + new[name])
            image[offset : offset + len(jump)] = jump
    return image
