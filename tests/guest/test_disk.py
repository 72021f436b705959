"""The guest's disk loses what it may lose, and nothing else."""

from contextlib import closing

import pytest

from tests.guest.disk import AFTER, BEFORE, DURING, SECTOR, Aim, Disk

COUNT = 64


@pytest.fixture
def disk(tmp_path):
    (tmp_path / "disk").write_bytes(bytes(COUNT * SECTOR))
    with closing(Disk(tmp_path / "disk")) as disk:
        yield disk


def fill(disk, value):
    disk.write(0, bytes([value]) * COUNT * SECTOR)


def values(disk):
    sectors = [set(disk.read(number * SECTOR, SECTOR)) for number in range(COUNT)]
    assert all(len(sector) == 1 for sector in sectors), "a sector is torn"
    return set.union(*sectors)


def test_a_cut_leaves_each_sector_as_flushed_or_as_one_later_write_left_it(disk):
    fill(disk, 1)
    disk.flush()
    fill(disk, 2)
    fill(disk, 3)
    assert values(disk) == {3}
    disk.lose_power(share_kept=0.5)
    assert values(disk) == {1, 2, 3}


@pytest.mark.parametrize(("moment", "left"), [(BEFORE, {2}), (DURING, {2, 3}), (AFTER, {3})])
def test_a_cut_strikes_the_flush_that_it_is_aimed_at(disk, moment, left):
    disk.fail_at(Aim(moment, skipped=1, after_write=b"\2"))
    for value in 1, 2:
        fill(disk, value)
        assert disk.flush() and not disk.failed.is_set()
    fill(disk, 3)
    assert disk.flush() == (moment == AFTER) and disk.failed.is_set()
    disk.lose_power(share_kept=0)
    assert values(disk) == left
