"""A generation is of one moment. Those of the first release that are not must be refused."""

import mmap
import os

import pytest

from tests.support import Job
from wpp_user.errors import SaveFailed, StoreDamaged
from wpp_user.firmware import Firmware, Region
from wpp_user.linux.tracer import Event, EventKind
from wpp_user.state import image
from wpp_user.state.unsealed import read_image
from wpp_user.tracking.regions import RegionFollower

PAGE = 4096
FILE_AT = 6 << 44  # Above the executable, which is then the first file.
BUFFER_AT, FREE_AT = FILE_AT + 16 * PAGE, FILE_AT + 32 * PAGE


@pytest.fixture
def firmware(tmp_path):
    with Firmware.open(os.fsencode(tmp_path / "data"), create=True) as opened:
        yield opened


def test_what_follows_the_seal_does_not_reach_the_generation(firmware):
    frozen = Region(PAGE, 2 * PAGE, mmap.PROT_READ, 0)
    firmware.add_regions(1, [frozen])
    firmware.write_metadata(b"frozen")
    sealed = firmware.seal()
    firmware.remove_regions(1, 0, 2 * PAGE)
    firmware.add_regions(2, [frozen])
    firmware.write_metadata(b"later")
    number = firmware.commit_sealed(sealed).number
    assert {space: list(table) for space, table in firmware.read_tables(number).regions.items()} == {
        1: [frozen]
    }
    assert firmware.read_metadata(number) == b"frozen"


def test_a_sealed_generation_whose_pages_may_be_gone_is_not_committed(firmware):
    sealed = firmware.seal()
    firmware.remove_pages(1, 0, PAGE)
    with pytest.raises(SaveFailed, match="between the freeze and the commit"):
        firmware.commit_sealed(sealed)
    assert not firmware.generations()


def mapping(at, how, pages=1):
    return lambda _: (EventKind.MMAP, at, (0, pages * PAGE, mmap.PROT_READ, how, 3, 0))


def unmapping(at):
    return lambda _: (EventKind.MUNMAP, 0, (at, PAGE, 0, 0, 0, 0))


def moving_brk(by):
    return lambda brk: (EventKind.BRK, brk + by, (brk + by, 0, 0, 0, 0, 0))


def commit_unsealed(job, late_calls, note=b""):
    """Adds what the first release would have made of generation 1, had these calls come before its commit."""
    with Firmware.open(os.fsencode(job.store / "data"), keep=100) as firmware:
        firmware.restore_from_device(1)
        saved = image.decode(firmware.read_metadata(1))
        assert saved.sealed
        saved.sealed = False
        (memory,) = (process.memory for process in saved.processes.values())
        follower = RegionFollower(firmware, memory.space)
        follower.begin(memory.brk)
        for call in late_calls:
            kind, result, arguments = call(memory.brk)
            follower.apply(Event(kind=kind, pid=0, tid=0, result=result, arguments=arguments))
        firmware.write_metadata(image.encode(saved))
        return firmware.commit(note).number


def save(job):
    job.run([job.install("two_moments.c")])
    job.wait_until_ready()
    job.persist()


@pytest.fixture(scope="module")
def saved_job():
    with Job() as job:
        save(job)
        yield job


def read(job, number):
    with Firmware.open(os.fsencode(job.store / "data"), read_only=True) as firmware:
        return read_image(firmware, number)


@pytest.mark.parametrize(
    ("call", "sign"),
    [
        (unmapping(BUFFER_AT), "lie in no region"),
        (unmapping(FILE_AT), "input"),
        (mapping(FILE_AT, mmap.MAP_PRIVATE), "input"),
        (mapping(BUFFER_AT, mmap.MAP_PRIVATE), "names the wrong file"),
        (mapping(FREE_AT, mmap.MAP_PRIVATE, pages=1000), "names the wrong file"),
        (mapping(FREE_AT, mmap.MAP_SHARED), "two_moments is not mapped as it was"),
        (mapping(FREE_AT, mmap.MAP_SHARED | mmap.MAP_ANONYMOUS), "names no recorded file"),
        (moving_brk(2 * PAGE), "heap"),
        (moving_brk(-2 * PAGE), "heap"),
    ],
)
def test_a_late_mapping_call_is_recognised(saved_job, call, sign):
    number = commit_unsealed(saved_job, [call])
    with pytest.raises(StoreDamaged, match=sign):
        read(saved_job, number)


def test_an_unsealed_generation_of_one_moment_is_whole(saved_job):
    assert not read(saved_job, commit_unsealed(saved_job, [])).sealed


def test_an_unsealed_persist_is_not_suspected(saved_job):
    number = commit_unsealed(saved_job, [moving_brk(PAGE)], b'{"phases": {"commit": 0.1}}')
    assert not read(saved_job, number).sealed


def test_every_command_refuses_a_mixed_generation_and_resume_falls_back(job):
    save(job)
    for _ in range(2):
        commit_unsealed(job, [unmapping(BUFFER_AT)])
    for command in (["wpp", "verify"], ["wpp-restore", "--dry-run"], ["wpp-restore"]):
        result = job.command(*command, status=None)
        assert result.returncode
        assert "after the job had gone on" in result.stdout + result.stderr
    assert "--generation 1" in result.stderr
    job.run([job.dir / "two_moments"], ["--resume"])
    job.finish()
    assert "Resuming from generation 1" in job.stderr
