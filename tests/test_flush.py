"""A save ends with 0 only if what the job has written to files is on the disk."""

import re
import subprocess

import pytest

from tests.support import FAILED, ROOT, USER, wait_for
from tests.support.mounts import Mounts

pytestmark = pytest.mark.root

MEBIBYTE = "head -c 1M /dev/zero"


def start(job, script, *options):
    job.run(["sh", "-ec", f"{script}; echo written; exec sleep infinity"], options)
    job.wait_for_output("^written")


def refused(job, word="persist"):
    return job.trigger(word, status=FAILED).stderr


@pytest.fixture
def broken(job):
    mounts = Mounts(job)
    mounts.disk("disk")
    mounts.break_disk("disk")
    return mounts


def test_a_write_error_fails_every_save_until_the_user_accepts_it(job, broken):
    start(job, f"{MEBIBYTE} >disk/result")
    assert "disk has failed" in refused(job, "snapshot")
    broken.mend_disk()
    way_out = re.search(r"first create (\S+)\. ", refused(job))[1]
    wait_for(lambda: "disk has failed" in job.wpp("status", status=None).stdout)
    job.command("touch", way_out)
    job.snapshot()
    job.persist()
    assert not list(job.store.glob("ignore*"))


@pytest.mark.parametrize("track", ["intercept", "sample"])
def test_a_write_error_that_another_program_was_told_of_fails_the_save(job, broken, track):
    start(job, f"exec 3>disk/result; {MEBIBYTE} >&3", "--track", track)
    assert broken.run("sync -f disk", check=False)
    broken.mend_disk()
    assert "disk has failed" in refused(job)


def test_a_broken_disk_that_the_job_cannot_reach_is_not_its_concern(make_job):
    job = make_job(USER)
    mounts = Mounts(job)
    mounts.disk("private/disk")
    mounts.break_disk("private/disk")
    mounts.run("chmod 700 private")
    start(job, "true")
    mounts.run(f"{MEBIBYTE} >private/disk/other")
    job.persist()


@pytest.mark.parametrize(
    ("account", "before", "after"),
    [
        (USER, "chmod 733 disk", "true"),
        (USER, "true", "chmod 700 disk"),
        (ROOT, "true", "mount -t tmpfs cover disk"),
        (ROOT, "true", "umount --lazy disk"),
        (ROOT, "true", "mount -o remount,bind,ro disk"),
    ],
    ids=["unreadable", "closed", "covered", "unmounted", "read-only"],
)
def test_a_file_system_is_flushed_whatever_its_mount_point(make_job, account, before, after):
    job = make_job(account)
    mounts = Mounts(job)
    mounts.disk("disk")
    mounts.run(f"{before}; mkdir disk/busy")
    mounts.start("cd disk/busy; exec sleep infinity")
    start(job, "echo result >disk/result", "--track", "sample")
    mounts.run(after)
    job.persist()
    assert mounts.after_power_cut("result") == "result\n"


@pytest.mark.slow
def test_a_disk_that_the_job_is_done_with_can_be_unmounted(job):
    mounts = Mounts(job)
    mounts.disk("disk")
    job.run(
        ["sh", "-ec", "exec 3>disk/log; echo open; until [ -e go ]; do sleep .05; done; exec sleep 99 3>&-"]
    )
    job.wait_for_output("^open")
    job.snapshot()
    job.go()
    wait_for(lambda: not mounts.run("umount disk", check=False))
    job.persist()


def test_a_write_error_in_a_file_that_was_soon_closed_fails_the_save(job, broken):
    start(job, f"{MEBIBYTE} >disk/result")
    assert broken.run("sync -f disk", check=False)
    assert "disk has failed" in refused(job)


def test_a_broken_disk_that_the_job_never_wrote_to_is_not_its_concern(job, broken):
    start(job, "echo result >result")
    broken.run(f"{MEBIBYTE} >disk/other")
    job.persist()


def test_a_write_that_was_denied_does_not_block_a_save(user_job):
    mounts = Mounts(user_job)
    mounts.disk("disk")
    mounts.run("chmod 711 disk")
    start(user_job, "! touch disk/result")
    user_job.persist()


def test_a_write_where_nothing_can_be_opened_is_refused(user_job):
    mounts = Mounts(user_job)
    mounts.disk("disk")
    mounts.run("touch disk/result; chmod 622 disk/result; chmod 711 disk")
    start(user_job, "echo result >disk/result")
    assert "Make one of the directories there readable" in refused(user_job)
    mounts.run("chmod 755 disk")
    user_job.persist()
    assert mounts.after_power_cut("result") == "result\n"


def test_files_on_fuse_are_flushed_although_closed_and_renamed(user_job):
    """The job's user cannot reach the disk behind it, so only the daemon can flush that."""
    mounts = Mounts(user_job)
    mounts.disk("private/disk")
    mounts.run("chmod 700 private; mkdir fuse")
    mounts.start("exec bindfs -f private/disk fuse")
    wait_for(lambda: not mounts.run("mountpoint fuse", check=False))
    closed = "mkdir fuse/new; echo closed >fuse/new/a; mv fuse/new fuse/done"
    start(user_job, f"{closed}; exec 3>fuse/b; echo open >&3")
    user_job.persist()
    assert [mounts.after_power_cut(name) for name in ("done/a", "b")] == ["closed\n", "open\n"]


def test_a_write_error_through_an_inherited_descriptor_fails_the_save(job, broken):
    script = f"{MEBIBYTE} >&3; exec 3>&-; echo written; exec sleep infinity"
    job.process = job.spawn(
        "sh", "-c", 'exec wpp-run sh -c "$0" 3>disk/result', script, stdout=subprocess.PIPE
    )
    assert job.process.stdout.readline()
    assert broken.run("sync -f disk", check=False)
    assert "disk has failed" in refused(job)


def test_a_write_error_right_after_a_restore_fails_the_save(job, broken):
    script = f"until [ -e go ]; do sleep .05; done; {MEBIBYTE} >&3; exec 3>&-"
    job.run(["sh", "-ec", f"exec 3>disk/result; echo open; {script}; echo written; exec sleep infinity"])
    job.wait_for_output("^open")
    job.persist()
    job.go()
    job.restore()
    job.wait_for_output("^written")
    assert broken.run("sync -f disk", check=False)
    assert "disk has failed" in refused(job)
