"""A stand-in for a job: a file in memory, whose changes are reported to a firmware as a tracker would."""

import os
import random
import struct

from wpp_user.firmware import FileBytes, Firmware, Region

PAGE = 4096
LEAF = 512 * PAGE
SPACE = 7
OWNER = b"sixteen bytes ok"


def runs(*triples):
    return b"".join(struct.pack("<3Q", *triple) for triple in triples)


def open_store(path, **options):
    return Firmware.open(os.fsencode(path), create=True, **options)


def memory_file():
    return open(os.memfd_create("toy"), "r+b", buffering=0)


class Toy:
    """Its pages are spread `stride` bytes apart, so that a small one can span several leaves."""

    def __init__(self, pages, seed=0, stride=PAGE):
        self.random = random.Random(seed)
        self.file = memory_file()
        self.sources = {SPACE: FileBytes(self.file.fileno())}
        self.addresses = range(0, pages * stride, stride)
        self.pages, self.written = {}, set()
        self.metadata = b""
        self.churn(pages)

    def __del__(self):
        self.file.close()

    def churn(self, count):
        for address in self.random.sample(self.addresses, min(count, len(self.addresses))):
            zeros = self.random.random() < 0.05
            self.write(address, bytes(PAGE) if zeros else self.random.randbytes(16) * (PAGE // 16))
        self.metadata = self.random.randbytes(self.random.choice([1, 100, 9000]))

    def write(self, address, page):
        os.pwrite(self.file.fileno(), page, address)
        self.pages[address] = page
        self.written.add(address)

    def become(self, state):
        self.metadata, _, pages = state
        for address, page in pages.items():
            self.write(address, page)
        self.written.clear()

    def state(self):
        return self.metadata, [Region(0, self.addresses.stop, 3, len(self.metadata))], dict(self.pages)

    def report(self, firmware):
        firmware.set_regions(SPACE, self.state()[1])
        firmware.sample(SPACE, runs(*((at, at + PAGE, at in self.written) for at in self.addresses)))
        self.written.clear()

    def save(self, firmware):
        self.report(firmware)
        firmware.store_pages(self.sources, strict=True)
        firmware.write_metadata(self.metadata)
        return firmware.commit()

    def load(self, firmware, number):
        """What a restore of that generation gives, in the form of `state`."""
        firmware.restore_from_device(number)
        with memory_file() as file:
            firmware.get_pages(SPACE, FileBytes(file.fileno()))
            pages = {at: os.pread(file.fileno(), PAGE, at) for at in self.addresses}
        return firmware.read_metadata(), list(firmware.regions(SPACE)), pages

    def saved_in(self, path, **options):
        """The state of each generation, by number, as a new process finds it."""
        with Firmware.open(os.fsencode(path), read_only=True, **options) as firmware:
            return {found.number: self.load(firmware, found.number) for found in firmware.generations()}
