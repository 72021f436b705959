"""Snapshots, finished jobs, starting again, and the places where saves are kept."""

import os
import shutil

import pytest

from tests.support import FAILED, keeper, wait_for
from tests.support.devices import MIB, loop_device, preallocated
from tests.support.holder import put, refusal
from wpp_user.control.client import Connection
from wpp_user.directory import Directory
from wpp_user.errors import StoreError
from wpp_user.firmware import Firmware


def kept(job):
    with Firmware.open(os.fsencode(job.store / "data"), read_only=True) as firmware:
        return [generation.number for generation in firmware.generations()]


def newest(job):
    try:
        return max(kept(job), default=0)
    except StoreError:  # It is being made.
        return 0


def test_a_crash_loses_only_what_came_after_the_snapshot(any_job):
    keeper.start(any_job, pastime="churn")
    keeper.tell(any_job, "saved")
    any_job.snapshot()
    keeper.tell(any_job, "lost")
    any_job.kill()
    assert keeper.resume(any_job) == "saved"


def test_every_takes_snapshots_unasked_also_after_a_restore(job):
    keeper.start(job, "--every", "50ms", pastime="churn")
    for word in ("first", "second"):
        keeper.tell(job, word)
        under_way = newest(job) + 1
        wait_for(lambda: newest(job) > under_way, "a snapshot")  # noqa: B023
        job.kill()
        job.restore()
    assert keeper.finish(job) == "second"


def test_each_kept_generation_can_be_restored(job):
    keeper.start(job, "--keep", "3", pastime="churn")
    keeper.save(job, "one", "two", "three", "four")
    assert "no generation 1; it keeps 2, 3, 4" in refusal(job, "--generation", "1")
    words = [keeper.resume(job, "--generation", number) for number in (3, 2, 4)]
    assert words == ["three", "two", "four"]


def test_a_save_after_going_back_is_the_newest(job):
    keeper.start(job)
    keeper.save(job, "one", "two")
    job.restore(["--generation", "1"])
    job.persist()
    assert kept(job) == [2, 3]
    assert keeper.resume(job) == "one"
    assert keeper.resume(job, "--generation", 2) == "two"


def test_options_last_until_new_ones_are_given(job):
    keeper.start(job, "--keep", "3", "--after-restore", "touch restored")
    keeper.save(job, "one", "two")
    job.restore()
    wait_for((job.dir / "restored").exists, "the hook")
    keeper.save(job, "three", "four")
    assert kept(job) == [2, 3, 4]
    job.restore(["--keep", "1", "--track", "sample"])
    job.persist()
    (job.dir / "restored").unlink()
    job.restore()
    wait_for((job.dir / "restored").exists, "the hook")
    job.persist()
    assert kept(job) == [6]
    assert keeper.resume(job) == "four"


def test_an_unfinished_save_is_resumed_or_discarded_only_when_asked(user_job):
    job = user_job
    keeper.start(job, "--resume")
    keeper.save(job, "old")
    assert all(way_out in keeper.run_refusal(job) for way_out in ("--resume", "--fresh"))
    assert "not of true" in job.command("wpp-run", "--resume", "true", status=FAILED).stderr
    job.run(keeper.argv(job), ["--resume"])
    keeper.tell(job, "resumed")
    assert job.stdout.count("ready") == 1
    job.kill()
    keeper.start(job, "--fresh")
    job.kill()
    assert "holds no save" in refusal(job)
    assert keeper.run_again(job) == ""


def test_a_finished_job_is_not_resumed_unasked(job):
    keeper.start(job)
    keeper.save(job, "old")
    assert keeper.resume(job) == "old"
    assert "has finished" in refusal(job)
    assert keeper.resume(job, "--generation", 1) == "old"
    keeper.start(job, "--resume")
    job.kill()
    assert "holds no save" in refusal(job)


def test_a_job_that_failed_is_not_finished(job):
    keeper.start(job)
    keeper.tell(job, "saved")
    job.snapshot()
    (job.dir / "word").symlink_to("exit")
    assert job.wait() == 3
    (job.dir / "word").unlink()
    assert keeper.run_again(job, "--resume") == "saved"


def fail_to_start(job, *options):
    """The program is found, and only exec can tell that it cannot run."""
    put(job, "broken", b"#!/no/such/interpreter\n").chmod(0o755)
    assert "interpreter" in job.command("wpp-run", *options, "./broken", status=127).stderr


@pytest.mark.parametrize("options", [[], ["--detach"], ["--device", "../device"]], ids=str)
def test_a_first_run_that_cannot_start_leaves_nothing(job, options):
    device = preallocated(job)
    fail_to_start(job, "--name", "new", *options)
    assert not (job.root / "state").exists()
    job.store.mkdir()
    fail_to_start(job, *options)
    assert list(job.store.iterdir()) == []
    assert device.read_bytes() == bytes(32 * MIB)


@pytest.mark.parametrize("old", [[], ["--device", "../device"]], ids=["store", "device"])
def test_a_fresh_run_that_cannot_start_destroys_no_save(job, old):
    preallocated(job)
    keeper.start(job, *old)
    keeper.save(job, "saved")
    files = sorted(job.store.iterdir())
    fail_to_start(job, "--fresh")
    fail_to_start(job, "--fresh", "--device", preallocated(job, "other"))
    assert "cannot run" in job.command("wpp-run", "--fresh", "./missing", status=127).stderr
    assert sorted(job.store.iterdir()) == files
    assert keeper.resume(job) == "saved"


@pytest.mark.parametrize("backends", [("mmap", "file"), ("file", "mmap")], ids="-then-".join)
def test_either_back_end_reads_what_the_other_wrote(job, backends):
    keeper.start(job, "--backend", backends[0], mib=8, pastime="churn")
    keeper.save(job, "one")
    job.restore()
    keeper.save(job, "two")
    job.restore(["--backend", backends[1]])
    job.persist()
    assert keeper.resume(job) == "two"


@pytest.mark.parametrize("copy", [["cp", "-r"], ["rsync", "-a", "--sparse"]], ids=["cp", "rsync"])
def test_a_copy_of_a_store_restores(user_job, copy):
    keeper.start(user_job)
    keeper.tell(user_job, "copied")
    user_job.snapshot()
    user_job.kill()
    user_job.command(*copy, f"{user_job.store}/", "elsewhere")
    shutil.rmtree(user_job.store)
    assert keeper.resume(user_job, "--store", "elsewhere") == "copied"


def keeps_saves_on(job, device, *options):
    keeper.start(job, "--device", device, *options, mib=4, pastime="churn")
    keeper.save(job, "one", "two")
    job.restore()
    keeper.save(job, "three")
    assert not (job.store / "data").exists()
    assert keeper.resume(job) == "three"


def test_a_preallocated_file_keeps_its_size_and_becomes_private(user_job):
    device = preallocated(user_job)
    keeps_saves_on(user_job, device)
    assert (device.stat().st_size, device.stat().st_mode & 0o777) == (32 * MIB, 0o600)


@pytest.mark.root
@pytest.mark.parametrize("backend", ["file", "mmap"])
def test_a_block_device(job, backend):
    with loop_device(job) as device:
        keeps_saves_on(job, device, "--backend", backend)


def test_a_device_that_holds_something_else_is_left_alone(job, make_job):
    device = preallocated(job)
    job.command("mkfs.ext4", "-q", device)
    before = device.read_bytes()
    assert "holds something other than a wpp store" in keeper.run_refusal(job, "--fresh", "--device", device)
    assert device.read_bytes() == before
    assert not job.store.exists()

    other, device = make_job(), preallocated(job)
    keeper.start(other, "--device", device)
    assert "in use by another job" in keeper.run_refusal(job, "--device", device)
    keeper.save(other, "theirs")
    assert "saves of another job" in keeper.run_refusal(job, "--fresh", "--device", device)
    assert keeper.resume(other) == "theirs"


def test_a_device_may_go_by_a_link(job, make_job):
    link = job.root / "by-id"
    link.symlink_to(preallocated(job))
    keeps_saves_on(job, link)
    job.wpp("verify")
    job.wpp("rm")
    make_job().command("wpp-run", "--device", link, "true")


def test_a_device_may_get_another_name(job):
    keeper.start(job, "--device", preallocated(job))
    keeper.save(job, "saved")
    renamed = (job.root / "device").rename(job.root / "renamed")
    assert "--device" in refusal(job)
    assert "--device" in keeper.run_refusal(job, "--resume")
    job.restore(["--device", renamed])
    job.persist()
    assert keeper.resume(job) == "saved"


@pytest.mark.parametrize("old", [[], ["--device", "../device"]], ids=["store", "device"])
def test_naming_the_wrong_device_hides_no_save(job, old):
    preallocated(job)
    keeper.start(job, *old)
    keeper.save(job, "saved")
    wrong = ["--device", preallocated(job, "wrong")]
    assert "not on that device" in refusal(job, *wrong)
    assert "not on that device" in keeper.run_refusal(job, "--resume", *wrong)
    assert keeper.resume(job) == "saved"


def test_a_fresh_run_elsewhere_frees_the_old_device(job, make_job):
    keeper.start(job, "--device", preallocated(job))
    keeper.save(job, "old")
    keeper.start(job, "--fresh", "--device", preallocated(job, "new"))
    keeper.save(job, "new")
    make_job().command("wpp-run", "--device", job.root / "device", "true")
    assert keeper.resume(job) == "new"


@pytest.mark.slow
def test_space_is_reclaimed_over_a_thousand_snapshots(job):
    keeper.start(job, mib=4, pastime="churn")
    memory, largest = job.processes()[0].memory_info().rss, 0
    for _ in range(1000):
        with Connection.to(Directory(os.fsencode(job.store))) as supervisor:
            supervisor.ask("snapshot")
        largest = max(largest, (job.store / "data").stat().st_size)
    keeper.save(job, "last")
    assert largest < (2 + 1.5) * memory
    assert kept(job) == [1000, 1001]
    assert keeper.resume(job) == "last"
