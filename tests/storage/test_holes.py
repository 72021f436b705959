"""The store gives back the room that no generation needs, and takes it again when it must."""

import itertools
import time

import pytest

from tests.storage.toy import OWNER, PAGE, SPACE, Toy, open_store
from wpp_user.errors import NoSave

MIB = 1 << 20


def taken(path):
    return path.stat().st_blocks * 512


@pytest.fixture
def path(quick_directory):
    return quick_directory / "data"


@pytest.fixture
def seconds(monkeypatch):
    """A clock that the test sets."""
    now = [time.monotonic()]
    monkeypatch.setattr("fpga_backend.store.time.monotonic", lambda: now[0])
    return now


def shrunk_job(firmware):
    Toy(8000).save(firmware)
    toy = Toy(300, seed=1)
    for _ in range(2):
        toy.churn(30)
        toy.save(firmware)
    return toy


def test_an_ended_job_keeps_only_its_generations(path, backend):
    with open_store(path, backend=backend) as firmware:
        toy = shrunk_job(firmware)
        saved = toy.saved_in(path)
        with open_store(path, read_only=True) as reader:
            firmware.shrink()
            assert [toy.load(reader, number) for number in (2, 3)] == list(saved.values())
    assert taken(path) < 400 * PAGE
    assert toy.saved_in(path) == saved


def test_a_reader_of_a_dropped_generation_is_told_so(path):
    with open_store(path, keep=1) as writer:
        Toy(50).save(writer)
        with open_store(path, read_only=True) as reader:
            Toy(50, seed=1).save(writer)
            writer.shrink()
            with pytest.raises(NoSave, match="replaced generation 1"):
                reader.verify(1)


def test_holes_are_filled_before_the_file_grows_and_cut_off_at_its_end(path, backend):
    with open_store(path) as firmware:
        toy = shrunk_job(firmware)
        firmware.shrink()
    length = path.stat().st_size
    with open_store(path, backend=backend) as firmware:
        firmware.reserve(2000)
        assert taken(path) > 2300 * PAGE and path.stat().st_size == length
        for _ in range(3):
            for _ in range(2):
                toy.churn(300)
                number = toy.save(firmware).number
            firmware.shrink()
    assert path.stat().st_size < length / 3
    assert toy.saved_in(path)[number] == toy.state()


def test_a_running_job_keeps_the_room_for_its_next_save(path, seconds):
    with open_store(path) as firmware:
        toy = shrunk_job(firmware)
        for _ in range(3):
            seconds[0] += 1
            firmware.reserve(1000)
        assert 1300 * PAGE < taken(path) < 12 * MIB
        before, toy = taken(path), Toy(1000, seed=2)
        number = toy.save(firmware).number
        assert taken(path) == before
    assert toy.saved_in(path)[number] == toy.state()


def test_a_trigger_does_not_wait_for_it(path, seconds):
    with open_store(path) as firmware:
        shrunk_job(firmware)
        before = taken(path)
        firmware.interrupt()
        for _ in range(3):
            seconds[0] += 1
            firmware.reserve(0)
        assert taken(path) == before


def test_a_need_that_comes_and_goes_causes_no_churn(path, seconds):
    sizes = []
    with open_store(path) as firmware:
        firmware.sample(SPACE, b"")
        for second in range(300):
            seconds[0] += 1
            firmware.reserve(0 if second % 10 else 5000)
            sizes.append(taken(path))
    assert 1 <= sum(after < before for before, after in itertools.pairwise(sizes)) <= 3


def test_a_preallocated_device_keeps_its_room(path):
    path.write_bytes(bytes(4 * MIB))
    with open_store(path, owner=OWNER) as firmware:
        Toy(10).save(firmware)
        firmware.shrink()
    assert taken(path) == 4 * MIB
