import contextlib
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.storage.anatomy import FIRST_SLOT
from tests.storage.toy import OWNER, PAGE, SPACE, Toy, open_store
from wpp_user.errors import NoSave, StoreError, UsageError
from wpp_user.firmware import MAX_KEEP, Firmware, Region

MIB = 1 << 20


def numbers(firmware):
    return [generation.number for generation in firmware.generations()]


def test_generations_share_pages_and_age_out(path, backend):
    toy, states = Toy(1500), {}
    with open_store(path, backend=backend, keep=3) as firmware:
        for _ in range(5):
            toy.churn(10)
            generation = toy.save(firmware)
            states[generation.number] = toy.state()
        assert 0 < generation.written_bytes <= 10 * PAGE
        assert generation.stored_bytes == sum(map(any, toy.pages.values())) * PAGE
        assert firmware.size() < 1.2 * generation.stored_bytes
    copy = shutil.copy(path, path.with_name("copy"))
    other = "mmap" if backend == "file" else "file"
    assert toy.saved_in(copy, backend=other) == {number: states[number] for number in (3, 4, 5)}


def test_a_save_after_restoring_an_older_generation(path):
    toy, states = Toy(100), {}
    with open_store(path) as firmware:
        for _ in range(2):
            toy.churn(100)
            states[toy.save(firmware).number] = toy.state()
    with open_store(path) as firmware:
        firmware.restore_from_device(1)
        toy.become(states[1])
        toy.write(0, b"late" * 1024)
        assert toy.save(firmware).written_bytes == PAGE
        states[3] = toy.state()
        toy.churn(100)
        toy.report(firmware)
        firmware.store_pages(toy.sources)
    assert toy.saved_in(path) == {2: states[2], 3: states[3]}


@pytest.mark.parametrize(("keep", "snapshots"), [(2, 1000), (1, 200), (5, 200)])
def test_space_is_reclaimed(quick_directory, keep, snapshots):
    path, toy = quick_directory / "data", Toy(400)
    with open_store(path, keep=keep) as firmware:
        for snapshot in range(snapshots):
            toy.churn(400 if snapshot % 100 < 8 else toy.random.choice([1, 10, 100]))
            if snapshot % 3 == 0:
                toy.report(firmware)
                firmware.reserve(firmware.counts().pending)
                firmware.store_pages(toy.sources)
                toy.churn(20)
            toy.save(firmware)
            assert firmware.size() <= (keep + 1.5) * 400 * PAGE
    assert toy.saved_in(path)[snapshots] == toy.state()


def rewrite_every_other_page(toy, firmware, log, **options):
    for address in toy.addresses[::2]:
        toy.write(address, toy.random.randbytes(8) * (PAGE // 8))
    toy.report(firmware)
    firmware.debug(60, log.append)
    firmware.store_pages(toy.sources, **options)
    firmware.debug(60, log.append)


def test_scattered_slots_overflow_the_ring_until_the_drain_makes_room_for_runs(quick_directory):
    path, toy, scattered, gathered = quick_directory / "data", Toy(6000), [], []
    with open_store(path) as firmware:
        toy.report(firmware)
        firmware.store_pages(toy.sources, strict=True)
        rewrite_every_other_page(toy, firmware, scattered, strict=True)
        assert len(scattered) > 1000
        for _ in range(2):
            gathered.clear()
            rewrite_every_other_page(toy, firmware, gathered)
        assert len(gathered) < 100
        assert firmware.size() <= 3.5 * 6000 * PAGE
        toy.save(firmware)
    assert toy.saved_in(path) == {1: toy.state()}


def test_as_many_generations_as_allowed(quick_directory):
    path, toy = quick_directory / "data", Toy(1)
    with open_store(path, keep=MAX_KEEP) as firmware:
        for _ in range(MAX_KEEP + 1):
            toy.save(firmware)
        with pytest.raises(UsageError, match="from 1 to 1000"):
            firmware.keep = MAX_KEEP + 1
    with open_store(path, keep=1) as firmware:
        assert numbers(firmware) == list(range(2, MAX_KEEP + 2))
        toy.save(firmware)
        assert numbers(firmware) == [MAX_KEEP + 2]


def test_large_metadata_and_many_regions(path):
    regions = [Region(i * 2 * PAGE, (i * 2 + 1) * PAGE, 1, 2**64 - 1, 5, i) for i in range(60_000)]
    metadata = bytes(range(251)) * 20_000
    with open_store(path) as firmware:
        firmware.set_regions(1, regions)
        firmware.write_metadata(metadata)
        firmware.commit()
        before = firmware.bytes_written
        firmware.set_regions(1, regions)
        firmware.write_metadata(b"")
        firmware.commit()
        assert firmware.bytes_written - before <= 4 * PAGE
    with open_store(path) as firmware:
        assert (firmware.read_metadata(1), firmware.read_metadata()) == (metadata, b"")
        firmware.restore_from_device(2)
        assert (firmware.spaces(), list(firmware.regions(1))) == ([1], regions)


def test_notes(path):
    with open_store(path) as firmware:
        firmware.commit(b"given")
        firmware.commit(b"given")
        firmware.annotate(b"added")
    with open_store(path) as firmware:
        assert [generation.note for generation in firmware.generations()] == [b"given", b"added"]
    path.write_bytes(path.read_bytes().replace(b"added", b"addxd"))
    with open_store(path) as firmware:
        assert firmware.generations()[1].note == b""
        firmware.verify(2)


def test_reset_keeps_generations_and_discard_does_not(path):
    toy = Toy(50)
    with open_store(path) as firmware:
        toy.save(firmware)
        firmware.reset()
        assert (firmware.spaces(), firmware.counts().stored, numbers(firmware)) == ([], 0, [1])
        firmware.discard()
        assert (firmware.size(), toy.saved_in(path)) == (FIRST_SLOT * PAGE, {})
        with pytest.raises(NoSave, match="holds no save"):
            firmware.restore_from_device(1)
        toy.save(firmware)
    assert toy.saved_in(path) == {2: toy.state()}


def test_a_missing_store_is_not_made_by_looking(path):
    with pytest.raises(NoSave, match="does not exist"):
        Firmware.open(bytes(path))
    assert not path.exists()


@pytest.mark.parametrize("discarded", [False, True])
def test_a_reader_is_told_when_its_generation_was_recycled(path, discarded):
    toy = Toy(50)
    with open_store(path, keep=1) as writer:
        toy.save(writer)
        with open_store(path, read_only=True) as reader:
            reader.verify(1)
            for _ in range(4):
                toy.churn(50)
                toy.save(writer)
            if discarded:
                writer.discard()
            with pytest.raises(NoSave, match="replaced generation 1"):
                reader.verify(1)


def test_a_reader_beside_a_busy_writer_never_sees_damage(quick_directory):
    path, toy = quick_directory / "data", Toy(30)

    def write():
        for _ in range(300):
            toy.churn(30)
            toy.save(writer)

    with open_store(path, keep=1) as writer, ThreadPoolExecutor() as pool:
        toy.save(writer)
        writing = pool.submit(write)
        while not writing.done():
            with open_store(path, read_only=True) as reader, contextlib.suppress(NoSave):
                (number,) = numbers(reader)
                reader.verify(number)
        writing.result()
    assert toy.saved_in(path) == {301: toy.state()}


@pytest.mark.root
@pytest.mark.parametrize("owner", [None, OWNER], ids=["growing", "sparse"])
def test_a_disk_that_really_is_full(tmp_path, backend, owner):
    path, toy = tmp_path / "data", Toy(300)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2M", "tmpfs", tmp_path], check=True)
    try:
        with open(path, "wb") as file:
            file.truncate(8 * MIB if owner else 0)
        with open_store(path, owner=owner) as firmware:
            toy.save(firmware)
        saved = toy.state()
        with open_store(path, backend=backend, owner=owner) as firmware:
            toy.churn(300)
            with pytest.raises(StoreError, match=r"No space left|Input/output error"):
                toy.save(firmware)
            subprocess.run(["mount", "-o", "remount,size=8M", tmp_path], check=True)
            toy.save(firmware)
        assert toy.saved_in(path) == {1: saved, 2: toy.state()}
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


@pytest.fixture(params=["file", pytest.param("block", marks=pytest.mark.root)])
def external(request, path):
    path.write_bytes(bytes(4 * MIB))
    if request.param == "file":
        yield path
        return
    loop = subprocess.check_output(["losetup", "--find", "--show", path], text=True).strip()
    yield loop
    subprocess.run(["losetup", "--detach", loop], check=True)


def test_an_external_device_belongs_to_one_job(external, backend):
    toy, stranger = Toy(600), b"another job's id"
    with open_store(external, backend=backend, owner=OWNER) as firmware:
        toy.save(firmware)
        saved = toy.state()
        with pytest.raises(StoreError, match="in use by another job"):
            open_store(external, owner=OWNER)
        toy.churn(600)
        with pytest.raises(StoreError, match=r"needs .* more: No space left on device. Use a larger device"):
            toy.save(firmware)
    assert toy.saved_in(external, owner=OWNER) == {1: saved}
    with pytest.raises(StoreError, match="saves of another job"):
        open_store(external, owner=stranger)
    with open_store(external, owner=OWNER) as firmware:
        firmware.discard()
    with open_store(external, owner=stranger) as firmware:
        toy.save(firmware)
    assert toy.saved_in(external, owner=stranger) == {2: toy.state()}


@pytest.mark.parametrize("signature", [510, 1080, 8192, 65600, MIB - 1, 3 * MIB, 4 * MIB - 512])
def test_an_external_device_that_holds_something_else_is_left_alone(path, signature):
    content = bytearray(4 * MIB)
    content[signature] = 0x53
    path.write_bytes(content)
    with pytest.raises(StoreError, match="something other than a wpp store"):
        open_store(path, owner=OWNER)
    assert path.read_bytes() == content


def test_debug_numbers_pass_through_and_leave_no_trace(path):
    toy, log = Toy(2), []
    with open_store(path) as firmware:
        for number in (50, 60, 30, 40):
            firmware.debug(number, log.append)
        toy.save(firmware)
        firmware.restore_from_device(1)
        assert firmware.spaces() == [SPACE]
        for number in (50, 60):
            firmware.debug(number, log.append)
        toy.save(firmware)
    for expected in ("test page entry", "test region", "AddPageEntries", "TriggerPersisting", ": barrier"):
        assert any(expected in line for line in log)
    assert log[-2:] == ["logging of firmware events is off", "logging of device commands is off"]


def test_pages_in_scattered_slots_come_back(path):
    toy = Toy(3000)
    with open_store(path, keep=1) as firmware:
        for _ in range(6):
            toy.churn(1500)
            number = toy.save(firmware).number
    assert toy.saved_in(path) == {number: toy.state()}


def test_the_expected_speed_is_that_of_the_slots_which_come_next(quick_directory):
    toy = Toy(6000)
    with open_store(quick_directory / "data") as firmware:
        toy.report(firmware)
        firmware.store_pages(toy.sources, strict=True)
        gathered = firmware.write_speed()
        for address in toy.addresses[::2]:
            toy.write(address, b"x" * PAGE)
        toy.report(firmware)
        # With so little allowed, it only looks at the free slots.
        firmware.keep = 1
        firmware.store_pages(toy.sources, limit=0)
        assert firmware.write_speed() < gathered / 1.5
