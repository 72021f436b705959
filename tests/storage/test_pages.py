"""The page table against a model, and the copies between it and processes or files."""

import ctypes
import fcntl
import mmap
import os
import random
import struct

import pytest

from tests.storage.anatomy import FIRST_SLOT
from tests.storage.toy import LEAF, PAGE, SPACE, Toy, memory_file, open_store, runs
from wpp_user.errors import RestoreFailed, SaveFailed
from wpp_user.firmware import FileBytes, PageCounts, ProcessMemory, ProcessSink

libc = ctypes.CDLL(None, use_errno=True)
SYS_USERFAULTFD, UFFD_USER_MODE_ONLY, UFFDIO_API, UFFDIO_REGISTER = 323, 1, 0xC018AA3F, 0xC020AA00
ME = {SPACE: ProcessMemory(os.getpid())}


@pytest.fixture
def firmware(quick_directory):
    with open_store(quick_directory / "data") as firmware:
        yield firmware


class Memory:
    def __init__(self, pages):
        self.map = mmap.mmap(-1, pages * PAGE, flags=mmap.MAP_PRIVATE)
        self.start = ctypes.addressof(ctypes.c_char.from_buffer(self.map))
        self.end = self.start + pages * PAGE
        self.content = bytearray(random.Random(pages).randbytes(pages * PAGE))
        self.content[PAGE : 2 * PAGE] = bytes(PAGE)
        self.map[:] = self.content
        self.all = runs((self.start, self.end, 1))

    def protect(self, first, count, protection):
        assert libc.mprotect(ctypes.c_void_p(self.start + first * PAGE), count * PAGE, protection) == 0


class Model:
    """One space: a page is absent, None while pending, or the bytes that were stored."""

    EDGES = (0, 1, 2, 63, 64, 65, 127, 300, 511, 512, 513, 1023, 1024, 1030)

    def __init__(self, space, dice):
        self.space, self.dice, self.pages = space, dice, {}
        self.file = memory_file()
        self.file.truncate(self.EDGES[-1] * PAGE)

    def some_range(self):
        return sorted(self.dice.sample(self.EDGES, 2))

    def sample(self, firmware):
        first, last = self.some_range()
        edges = sorted(self.dice.choices(self.EDGES, k=6))
        listed = [(a, b, self.dice.random() < 0.3) for a, b in zip(edges[::2], edges[1::2], strict=True)]
        covered = {page: written for a, b, written in listed for page in range(a, b)}
        rewritten = 0
        for page in range(first, last):
            if page not in covered:
                self.pages.pop(page, None)
            elif covered[page] or page not in self.pages:
                rewritten += page in self.pages
                self.pages[page] = None
                os.pwrite(
                    self.file.fileno(), self.dice.choice([bytes(4), self.dice.randbytes(4)]), page * PAGE
                )
        packed = runs(*((a * PAGE, b * PAGE, written) for a, b, written in listed))
        assert firmware.sample(self.space, packed, first * PAGE, last * PAGE) == rewritten

    def remove(self, firmware):
        first, last = self.some_range()
        firmware.remove_pages(self.space, first * PAGE, last * PAGE)
        self.pages = {page: data for page, data in self.pages.items() if not first <= page < last}

    def store(self, firmware):
        pending = [page for page, data in self.pages.items() if data is None]
        sources = {self.space: FileBytes(self.file.fileno())}
        some = firmware.store_pages(sources, limit=70)
        assert some == min(70, len(pending))
        assert firmware.store_pages(sources, strict=True) == len(pending) - some
        self.pages |= {page: os.pread(self.file.fileno(), 4, page * PAGE) for page in pending}

    def check(self, firmware, pages):
        stored = {page: data for page, data in pages.items() if data is not None}
        assert firmware.counts(self.space) == PageCounts(len(stored), len(pages) - len(stored), 0)
        first, last = self.some_range()
        in_slots = sum(first <= page < last and any(data) for page, data in stored.items())
        assert firmware.stored_pages(self.space, first * PAGE, last * PAGE) == in_slots
        with memory_file() as file:
            for page in range(self.EDGES[-1]):
                os.pwrite(file.fileno(), b"none", page * PAGE)
            firmware.get_pages(self.space, FileBytes(file.fileno()), first * PAGE, last * PAGE)
            for page in range(self.EDGES[-1]):
                expected = stored.get(page, b"none") if first <= page < last else b"none"
                assert os.pread(file.fileno(), 4, page * PAGE) == expected


@pytest.mark.parametrize("seed", range(6))
def test_the_table_and_its_generations_agree_with_a_model(firmware, seed):
    dice = random.Random(seed)
    models, saved = [Model(space, dice) for space in (0, 2**64 - 1)], {}
    for _ in range(60):
        model, step = dice.choice(models), dice.randrange(10)
        if step < 7:
            dice.choice([model.sample] * 4 + [model.remove, model.store])(firmware)
            if step == 0:
                firmware.write_ahead()
        elif step == 7:
            model.check(firmware, model.pages)
        elif step == 8 or not saved:
            for each in models:
                each.store(firmware)
            saved[firmware.commit().number] = [dict(each.pages) for each in models]
        else:
            number = dice.choice(firmware.generations()).number
            firmware.restore_from_device(number)
            for each, pages in zip(models, saved[number], strict=True):
                each.pages = dict(pages)
                each.check(firmware, pages)
    for generation in firmware.generations():
        firmware.verify(generation.number)
    for model in models:
        model.file.close()


def test_unordered_runs_change_nothing(firmware):
    with pytest.raises(ValueError, match="sorted"):
        firmware.sample(SPACE, runs((PAGE, 2 * PAGE, 1), (0, PAGE, 1)))
    assert firmware.counts() == PageCounts(0, 0, 0)


def test_a_pending_page_blocks_the_commit(firmware):
    Toy(3).report(firmware)
    with pytest.raises(SaveFailed, match="3 of the job's pages"):
        firmware.commit()


def drains(firmware, toy, rounds, period):
    """The rounds in which the toy's one page was drained, if it is written once a period."""
    drained = []
    for number in range(rounds):
        firmware.sample(SPACE, runs((0, PAGE, number % period == 0)))
        firmware.age()
        drained += [number] * firmware.store_pages(toy.sources, which="settled")
    return drained


def test_a_page_settles_after_one_quiet_round(firmware):
    assert drains(firmware, Toy(1), 50, period=100) == [1]


def test_a_page_that_keeps_changing_is_soon_left_alone_and_later_forgiven(firmware):
    toy = Toy(1)
    assert drains(firmware, toy, 20, period=1) == []
    assert drains(firmware, toy, 500, period=10) == [1, 12, 24, 38]
    assert drains(firmware, toy, 1500, period=500) == [16, 501, 1001]


def test_an_idle_job_causes_no_writes(firmware):
    toy = Toy(700)
    toy.save(firmware)
    written = []
    for _ in range(4):
        toy.report(firmware)
        firmware.store_pages(toy.sources)
        firmware.reserve(1000)
        firmware.write_ahead()
        written.append(firmware.bytes_written)
    assert len(set(written[1:])) == 1


def test_limited_passes_take_turns(firmware):
    toy = Toy(4, stride=LEAF)
    for _ in range(4):
        toy.write(0, b"busy" * 1024)
        toy.report(firmware)
        assert firmware.store_pages(toy.sources, limit=1) == 1
    assert firmware.counts() == PageCounts(3, 1, 0)


def test_an_interrupt_leaves_the_pages_pending_and_nothing_can_be_committed(firmware):
    toy = Toy(5)
    toy.report(firmware)
    firmware.interrupt()
    assert firmware.store_pages(toy.sources) == 0
    assert firmware.store_pages(toy.sources, strict=True) == 0
    with pytest.raises(SaveFailed, match="5 of the job's pages"):
        firmware.commit()
    firmware.interrupt(False)
    assert firmware.store_pages(toy.sources) == 5
    assert firmware.progress() == (5 * PAGE, 5 * PAGE)


def test_memory_comes_back_whatever_its_protection(firmware):
    memory = Memory(2000)
    memory.protect(700, 300, 0)
    firmware.sample(SPACE, memory.all)
    with pytest.raises(SaveFailed, match=f"process {os.getpid()} at {memory.start + 700 * PAGE:#x}"):
        firmware.store_pages(ME, strict=True, limit=701)
    firmware.store_pages(ME)
    assert firmware.counts() == PageCounts(1700, 300, 0)
    firmware.store_pages({SPACE: ProcessMemory(os.getpid(), force=True)}, strict=True)
    assert firmware.commit().stored_bytes == 1999 * PAGE
    memory.protect(0, 2000, mmap.PROT_READ | mmap.PROT_WRITE)
    memory.map[:] = b"\xff" * len(memory.map)
    memory.protect(10, 600, mmap.PROT_READ)
    firmware.get_pages(SPACE, ProcessSink(os.getpid()))
    assert memory.map[:] == memory.content


def test_ranges_and_zeros_are_delivered_as_asked(firmware):
    memory = Memory(6)
    firmware.sample(SPACE, memory.all)
    firmware.store_pages(ME)
    memory.map[:] = b"\xff" * len(memory.map)
    ranges = [
        (memory.start + first * PAGE, memory.start + last * PAGE) for first, last in [(4, 5), (0, 3), (2, 2)]
    ]
    firmware.get_pages(SPACE, ProcessSink(os.getpid(), skip_zeros=True), ranges=ranges)
    for page in (1, 3, 5):
        memory.content[page * PAGE : (page + 1) * PAGE] = b"\xff" * PAGE
    assert memory.map[:] == memory.content


def test_a_userfaultfd_places_pages_across_regions(firmware):
    memory = Memory(900)
    firmware.sample(SPACE, memory.all)
    firmware.store_pages(ME, strict=True)
    memory.map.madvise(mmap.MADV_DONTNEED)
    memory.map[5 * PAGE] = 1  # present already
    memory.protect(77, 100, mmap.PROT_READ)
    with open(libc.syscall(SYS_USERFAULTFD, os.O_CLOEXEC | UFFD_USER_MODE_ONLY), "rb") as userfaultfd:
        fcntl.ioctl(userfaultfd, UFFDIO_API, struct.pack("3Q", 0xAA, 0, 0))
        fcntl.ioctl(userfaultfd, UFFDIO_REGISTER, struct.pack("4Q", memory.start, 890 * PAGE, 1, 0))
        firmware.get_pages(SPACE, ProcessSink(os.getpid(), userfaultfd.fileno()))
    assert memory.map[:] == memory.content


def test_an_unmapped_target_is_named(firmware):
    toy = Toy(1)
    toy.save(firmware)
    with pytest.raises(RestoreFailed, match=f"process {os.getpid()} at 0x0"):
        firmware.get_pages(SPACE, ProcessSink(os.getpid()))


@pytest.mark.root
def test_drained_entries_carry_their_frames(firmware):
    memory = Memory(3)
    firmware.sample(SPACE, memory.all)
    firmware.store_pages(ME)
    with open("/proc/self/pagemap", "rb") as pagemap:
        word = os.pread(pagemap.fileno(), 8, memory.start // PAGE * 8)
    assert firmware.page_entry(SPACE, memory.start).frame == int.from_bytes(word, "little") % 2**55


def test_a_file_with_a_short_last_page(firmware):
    content = random.Random(3).randbytes(40 * PAGE + 10)
    with memory_file() as file, memory_file() as copy:
        file.write(content)
        firmware.sample(SPACE, runs((0, len(content), 1)))
        assert not firmware.same_bytes(SPACE, file.fileno())
        firmware.store_pages({SPACE: FileBytes(file.fileno())}, strict=True)
        firmware.get_pages(SPACE, FileBytes(copy.fileno()), 0, len(content))
        assert copy.read() == content
        assert firmware.same_bytes(SPACE, copy.fileno())
        copy.truncate(40 * PAGE)
        assert not firmware.same_bytes(SPACE, copy.fileno())
        os.pwrite(file.fileno(), b"changed", 33 * PAGE)
        assert not firmware.same_bytes(SPACE, file.fileno())


def test_a_vast_sparse_space_costs_what_its_pages_cost(firmware):
    toy = Toy(4, stride=100 << 30)
    toy.save(firmware)
    assert firmware.size() < (FIRST_SLOT + 38) * PAGE
    assert toy.load(firmware, 1) == toy.state()


def test_pages_written_in_two_rounds_running_are_not_cool(firmware):
    memory = mmap.mmap(-1, 2 * PAGE, mmap.MAP_PRIVATE)
    memory.write(b"x" * 2 * PAGE)
    start = ctypes.addressof(ctypes.c_char.from_buffer(memory))

    def cool_after_writing(*written):
        runs = [(start + i * PAGE, start + (i + 1) * PAGE, i in written) for i in range(2)]
        firmware.sample(SPACE, b"".join(struct.pack("3Q", *run) for run in runs))
        firmware.age()
        return firmware.store_pages(ME, which="cool")

    assert [cool_after_writing(*pages) for pages in [(0, 1), (0,), (0, 1), (0,), ()]] == [2, 0, 1, 0, 1]
