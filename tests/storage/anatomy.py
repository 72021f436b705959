"""A second reader of the store that follows docs/store-format.md, for tests that damage one."""

import struct

from wpp_native.storage import lib

SLOT, SECTOR = 4096, 512
VERSION_AT, SEQUENCE_AT, CATALOG_AT = 8, 32, 56
PLACES, FIRST_SLOT = (0, 16), 32
ENTRY_BYTES = 88
SECTIONS = {"metadata": 40, "regions": 56, "directory": 72}


def crc(data):
    return lib.crc32c(bytes(data), len(data))


def empty_format_1():
    """A store as the first release made it, which later ones go on with in that format."""
    copies = (struct.pack("<8sII16xQ", b"wpp\x1astor", 1, 2, n).ljust(SECTOR - 4, b"\0") for n in (0, 1))
    return b"".join((copy + struct.pack("<I", crc(copy))) * (SLOT // SECTOR) for copy in copies)


class Anatomy:
    """`parts[number][kind]` lists the slots that a generation needs."""

    def __init__(self, image):
        self.image = bytearray(image)
        self.parts = {}
        self._refs = []  # where each ref lies, before those in the slot that it names
        self.newest_place = max(PLACES, key=lambda place: self._read("<Q", place * SLOT + SEQUENCE_AT))
        self.catalog, places = self._blob(self.newest_place * SLOT + CATALOG_AT)
        for entry in places[::ENTRY_BYTES]:
            parts = self.parts[self._read("<Q", entry)[0]] = {"leaves": [], "pages": []}
            for kind, offset in SECTIONS.items():
                parts[kind], content = self._blob(entry + offset)
            for branch in content[::24]:
                leaf = self._follow(branch + 16)
                parts["leaves"].append(leaf)
                for at in range(leaf * SLOT, (leaf + 1) * SLOT, 8):
                    if self._read("<I", at)[0] > 1:
                        parts["pages"].append(self._follow(at))

    def _read(self, layout, at):
        return struct.unpack_from(layout, self.image, at)

    def _follow(self, at):
        (slot,) = self._read("<I", at)
        self._refs.append(at)
        return slot

    def _blob(self, at, length=None):
        """All its slots, and where each of its bytes lies."""
        length = self._read("<Q", at + 8)[0] if length is None else length
        index, refs = self._blob(at, -(-length // SLOT) * 8) if length > SLOT else ([], [at] * bool(length))
        slots = [self._follow(ref) for ref in refs[::8]]
        return index + slots, [at for slot in slots for at in range(slot * SLOT, (slot + 1) * SLOT)][:length]

    def repaired(self, image):
        """A changed image with every checksum right again, as far as the old structure leads."""
        image = bytearray(image)
        for at in reversed(self._refs):
            (slot,) = struct.unpack_from("<I", image, at)
            struct.pack_into("<I", image, at + 4, crc(image[slot * SLOT : (slot + 1) * SLOT]))
        for place in (slot * SLOT for slot in PLACES):
            copy = image[place : place + SECTOR - 4]
            image[place : place + SLOT] = (copy + struct.pack("<I", crc(copy))) * (SLOT // SECTOR)
        return image

    def with_version(self, version):
        image = self.image.copy()
        for place in (slot * SLOT for slot in PLACES):
            struct.pack_into("<I", image, place + VERSION_AT, version)
        return self.repaired(image)
