import pytest

from tests.storage.anatomy import FIRST_SLOT, SECTOR, SLOT, Anatomy, empty_format_1
from tests.storage.toy import Toy, open_store
from wpp_user.errors import StoreDamaged, StoreError


class Saved:
    """Two generations that share nothing."""

    def __init__(self, path):
        self.path, self.toy, self.states = path, Toy(20), {}
        with open_store(path) as firmware:
            for number in (1, 2):
                self.toy.churn(20)
                self.toy.metadata = bytes([number]) * 5000 * number
                self.toy.save(firmware)
                self.states[number] = self.toy.state()
        self.anatomy = Anatomy(path.read_bytes())

    def flip(self, *offsets):
        image = self.anatomy.image.copy()
        for offset in offsets:
            image[offset] ^= 0x10
        self.path.write_bytes(image)

    def expect_only_the_first(self, backend="file"):
        """The damage is reported, the older generation restores, and the job can be saved again."""
        with open_store(self.path, backend=backend) as firmware:
            assert [generation.number for generation in firmware.generations()] == [1, 2]
            for read in (firmware.verify, lambda number: self.toy.load(firmware, number)):
                with pytest.raises(StoreDamaged, match=r"generation 2 of .*data is damaged"):
                    read(2)
            assert self.toy.load(firmware, 1) == self.states[1]
            self.toy.become(self.states[1])
            self.toy.churn(10)
            firmware.keep = 3
            assert self.toy.save(firmware).number == 3
            assert self.toy.load(firmware, 3) == self.toy.state()
            assert self.toy.load(firmware, 1) == self.states[1]


@pytest.fixture
def saved(quick_directory):
    return Saved(quick_directory / "data")


@pytest.mark.parametrize("kind", ["metadata", "regions", "directory", "leaves", "pages", "catalog"])
def test_a_flipped_bit_in_any_slot_of_the_newest(saved, backend, kind):
    for slot in saved.anatomy.catalog if kind == "catalog" else saved.anatomy.parts[2][kind]:
        saved.flip(slot * SLOT + saved.toy.random.randrange(SLOT))
        saved.expect_only_the_first(backend)


def test_the_newest_record_survives_damage_to_all_copies_but_one(saved):
    start = saved.anatomy.newest_place * SLOT
    saved.flip(*range(start + 33, start + SLOT - SECTOR, SECTOR))
    assert saved.toy.saved_in(saved.path) == saved.states


def test_a_lost_record_is_reported_and_not_passed_over(saved):
    start = saved.anatomy.newest_place * SLOT
    saved.flip(*range(start + 33, start + SLOT, SECTOR))
    saved.expect_only_the_first()


@pytest.mark.parametrize("lead", [0, 1, 15])
def test_no_physical_block_of_64_kib_holds_a_record_and_anything_else(saved, lead):
    """A file need not begin at the start of a block."""
    start = max(saved.anatomy.newest_place - lead, 0) * SLOT
    end = (saved.anatomy.newest_place - lead + 16) * SLOT
    image = saved.anatomy.image.copy()
    image[start:end] = b"x" * (end - start)
    saved.path.write_bytes(image)
    saved.expect_only_the_first()


def test_a_page_in_format_1_is_not_taken_for_a_record(saved, path):
    path.write_bytes(empty_format_1())
    toy = Toy(40)
    for address in toy.addresses:
        toy.write(address, saved.anatomy.image[16 * SLOT : 17 * SLOT])
    with open_store(path) as firmware:
        toy.save(firmware)
        toy.save(firmware)
    image = path.read_bytes()
    assert image[16 * SLOT : 17 * SLOT] == toy.pages[0]
    path.write_bytes(bytes(SLOT) + image[SLOT:])
    with open_store(path) as firmware:
        assert toy.load(firmware, 2) == toy.state()


def test_both_records_lost(saved):
    saved.flip(*range(33, FIRST_SLOT * SLOT, SECTOR))
    with pytest.raises(StoreDamaged, match="both commit records"):
        open_store(saved.path)


@pytest.mark.parametrize("length", [100, 600, SLOT, 2 * SLOT, 20 * SLOT, 40 * SLOT + 1, -SLOT, -1])
def test_truncation(saved, backend, length):
    saved.path.write_bytes(saved.anatomy.image[:length])
    with pytest.raises(StoreDamaged, match="truncated"):
        saved.toy.saved_in(saved.path, backend=backend)


@pytest.mark.parametrize("content", [b"hello", b"\x7fELF" * 5000, bytes(3 * SLOT)], ids=len)
def test_a_foreign_file_is_left_alone(path, content):
    path.write_bytes(content)
    with pytest.raises(StoreError, match="not a wpp store"):
        open_store(path)
    assert path.read_bytes() == content


def test_a_newer_format(saved):
    saved.path.write_bytes(saved.anatomy.with_version(3))
    with pytest.raises(StoreError, match=r"format 3, .* newer wpp"):
        open_store(saved.path)


def test_the_documented_format_is_the_one_written(saved):
    assert saved.anatomy.repaired(saved.anatomy.image) == saved.anatomy.image
    image = saved.anatomy.image
    pages = {bytes(image[slot * SLOT : (slot + 1) * SLOT]) for slot in saved.anatomy.parts[2]["pages"]}
    assert pages == set(filter(any, saved.toy.pages.values()))
