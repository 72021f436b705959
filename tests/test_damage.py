"""What the commands do with a store whose bytes have changed."""

import random

import pytest

from tests.storage.anatomy import FIRST_SLOT, SLOT, Anatomy
from tests.support import FAILED, keeper
from tests.support.devices import MIB, preallocated
from tests.support.holder import put, refusal


@pytest.fixture
def saved(job):
    """Generation 1 has the word "older" in its pages, and 2 has "newer"."""
    keeper.start(job)
    keeper.save(job, "older", "newer")
    return job


def flip(job, part, number):
    """Flips one bit of what only that generation needs."""
    data = job.store / "data"
    anatomy = Anatomy(data.read_bytes())
    if part == "catalog":
        slots = anatomy.catalog
    else:
        slots = sorted(set(anatomy.parts[number][part]) - set(anatomy.parts[3 - number][part]))
    anatomy.image[random.Random(0).choice(slots) * SLOT + 9] ^= 4
    data.write_bytes(anatomy.image)


def refused_by_all(job, *words):
    """Nothing of the program runs, and the store stays as it is."""
    before = (job.store / "data").read_bytes(), job.stdout
    job.go()
    job.wpp("verify", status=FAILED)
    for command in (["wpp-restore"], ["wpp-run", "--resume", *keeper.argv(job)]):
        result = job.command(*command, status=FAILED)
        assert all(word in result.stderr for word in words), result.stderr
        assert result.stdout == ""
    (job.dir / "go").unlink()
    assert ((job.store / "data").read_bytes(), job.stdout) == before


@pytest.mark.parametrize("part", ["pages", "leaves", "directory", "metadata", "catalog"])
def test_damage_to_the_newest_generation_leads_to_the_one_before(saved, part):
    flip(saved, part, 2)
    result = saved.command("wpp-restore", status=FAILED)
    assert "generation 2 of" in result.stderr
    assert "is damaged" in result.stderr
    assert "wpp-restore --generation 1" in result.stderr
    assert result.stdout == ""
    assert "--resume" in keeper.run_refusal(saved)
    report = saved.wpp("verify", status=FAILED)
    assert "--generation 1" in report.stdout + report.stderr

    saved.run(keeper.argv(saved), ["--resume"])
    saved.wait_for_output("Resuming from generation 1", "stderr")
    saved.snapshot()
    assert keeper.finish(saved) == "older"
    assert keeper.resume(saved, "--generation", 3) == "older"


def test_damage_to_an_older_generation_does_not_matter(saved):
    saved.wpp("verify")
    flip(saved, "pages", 1)
    saved.wpp("verify", status=FAILED)
    assert "wpp-restore --generation 2" in refusal(saved, "--generation", "1")
    assert keeper.resume(saved) == "newer"


def test_with_no_whole_generation_nothing_runs(saved):
    for number in (1, 2):
        flip(saved, "pages", number)
    refused_by_all(saved, "is damaged", "No other generation is whole", "--fresh")


HEAD = FIRST_SLOT * SLOT
CHANGES = {
    "cut in half": (lambda image: image[: len(image) // 2], "truncated"),
    "cut in a record": (lambda image: image[:100], "truncated"),
    "records unreadable": (lambda image: image[:20].ljust(HEAD, b"x") + image[HEAD:], "unreadable"),
    "foreign": (lambda _: b"something else\n" * 1000, "not a wpp store"),
    "newer": (lambda image: Anatomy(image).with_version(3), "newer wpp"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_store_that_cannot_be_read_is_refused_until_told_fresh(saved, change):
    changed, word = CHANGES[change]
    data = saved.store / "data"
    data.write_bytes(changed(data.read_bytes()))
    put(saved, "broken", b"#!/no/such/interpreter\n").chmod(0o755)
    before = data.read_bytes()
    saved.command("wpp-run", "--fresh", "./broken", status=127)
    assert data.read_bytes() == before
    refused_by_all(saved, word)
    keeper.start(saved, "--fresh")
    keeper.save(saved, "fresh")
    assert keeper.resume(saved) == "fresh"


def test_a_store_that_was_cut_to_nothing_holds_no_save(saved):
    (saved.store / "data").write_bytes(b"")
    assert "holds no save" in refusal(saved)


def test_a_store_that_has_lost_its_device(job):
    keeper.start(job, "--device", preallocated(job))
    keeper.save(job, "saved")
    pointer = job.store / "device"
    pointer.write_bytes(pointer.read_bytes()[:16])
    assert "device is not known" in refusal(job)
    assert "device is not known" in keeper.run_refusal(job, "--resume")
    keeper.start(job, "--fresh")
    keeper.save(job, "fresh")
    assert keeper.resume(job) == "fresh"


def test_a_device_with_unreadable_records_is_never_written(job):
    """Nothing on it says any more whose it is."""
    device = preallocated(job, mib=8)
    keeper.start(job, "--device", device)
    keeper.save(job, "saved")
    image = bytearray(device.read_bytes())
    image[20:HEAD] = bytes(HEAD - 20)
    device.write_bytes(image)
    assert "first and last MiB" in refusal(job)
    assert "first and last MiB" in keeper.run_refusal(job, "--fresh")
    assert device.read_bytes() == image
    device.write_bytes(bytes(MIB) + image[MIB:-MIB] + bytes(MIB))
    assert keeper.run_again(job) == ""
