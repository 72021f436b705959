"""Writes that leave no mark, marks that are no pages, and marks that are the program's own."""

import os
import re
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import FAILED, USER, slow_fuse, wait_for

TARGET = 6 << 44  # The programs' page of interest.
OFTEN = ["--budget", "20ms"]
TRACKS = pytest.mark.parametrize("track", ["intercept", "sample"])


def is_protected(job):
    with open(f"/proc/{job.pids()[0]}/pagemap", "rb", buffering=0) as pagemap:
        return int.from_bytes(os.pread(pagemap.fileno(), 8, TARGET // 4096 * 8), "little") >> 57 & 1


def wait_for_rounds(job):
    """A round of the drain reads some thirty files in /proc."""

    def reads():
        return job.supervisor.io_counters().read_count

    enough = reads() + 600
    wait_for(lambda: reads() > enough, "some rounds")


def begin_once_protected(job):
    job.wait_for_output("mapped")
    wait_for(lambda: is_protected(job), "the protection")
    (job.dir / "begin").touch()


def finish_after_a_restore(job):
    (job.dir / "proceed").touch()
    job.wait_until_ready()
    job.persist()
    job.restore()
    job.finish()


@pytest.mark.root
@TRACKS
def test_a_slow_write_by_another_process_of_the_job_is_saved(job, track):
    job.run([job.install("slow_write.c"), "child"], [*OFTEN, "--track", track])
    begin_once_protected(job)
    job.wait_for_output("pinned")
    wait_for_rounds(job)
    finish_after_a_restore(job)


@pytest.mark.root
def test_a_slow_write_from_outside_is_saved(job):
    program = job.install("slow_write.c")
    job.run([program, "outside"], OFTEN)
    begin_once_protected(job)
    writer = job.spawn(program, job.pids()[0], stdout=subprocess.PIPE)
    assert writer.stdout.readline() == b"pinned\n"
    smaps = Path(f"/proc/{job.pids()[0]}/smaps")
    wait_for(lambda: " uw" not in smaps.read_text(), "the end of tracking")
    finish_after_a_restore(job)


@pytest.mark.root
def test_a_slow_direct_read_is_saved(job):
    server = job.spawn("unshare", "--mount", sys.executable, slow_fuse.__file__, stdout=subprocess.PIPE)
    assert server.stdout.readline() == b"mounted\n"
    # The job's /proc does not show the server, so the way to its mount is inherited.
    root = os.open(f"/proc/{server.pid}/root{job.dir}/slow", os.O_PATH)
    try:
        job.run([job.install("direct_read.c"), root], OFTEN, pass_fds=[root])
    finally:
        os.close(root)
    begin_once_protected(job)
    assert server.stdout.readline() == b"pinned\n"
    wait_for_rounds(job)
    finish_after_a_restore(job)


def run_with_markers(job, which, options):
    job.run([job.install("markers.c"), which], [*OFTEN, *options])
    if job.env.get("WPP_TRACKING") == "none":
        (job.dir / "begin").touch()
        job.wait_until_ready()
    else:
        begin_once_protected(job)
        job.wait_until_ready()
        wait_for_rounds(job)
    job.snapshot()
    for _ in range(2):
        job.persist()
        job.restore()
    job.finish()


@pytest.mark.parametrize(
    ("track", "method", "account"),
    [("intercept", "userfaultfd", ()), ("sample", "userfaultfd", (USER,)), ("intercept", "none", ())],
)
def test_markers_are_not_taken_for_pages(make_job, track, method, account):
    job = make_job(*account)
    job.env["WPP_TRACKING"] = method
    run_with_markers(job, "all", ["--track", track])


def test_guard_pages_are_kept_where_the_kernel_shows_them_as_swapped(job):
    job.patch("""
from wpp_user.linux import pagemap
pagemap._features = lambda real=pagemap._features: real() & ~pagemap.lib.SCAN_GUARDS
""")
    run_with_markers(job, "anonymous", [])


@TRACKS
@pytest.mark.parametrize("way", ["call", pytest.param("device", marks=pytest.mark.root)])
def test_a_userfaultfd_of_the_program_keeps_its_marks(job, track, way):
    if way == "device":
        minor = re.search(r"(\d+) userfaultfd", Path("/proc/misc").read_text())[1]
        os.mknod(job.dir / "userfaultfd", stat.S_IFCHR | 0o600, os.makedev(10, int(minor)))
    if track == "intercept":
        job.env["IS_STOPPED"] = "1"
    job.run([job.install("own_write_marks.c"), way], [*OFTEN, "--track", track])
    begin_once_protected(job)
    job.wait_until_ready()
    wait_for_rounds(job)
    assert "userfaultfd" in job.trigger("snapshot", status=FAILED).stderr
    job.finish()


def test_a_periodic_snapshot_that_the_end_overtakes_says_nothing(job):
    job.patch("""
import os, signal
from wpp_user.linux import procfs, tracer
from wpp_user.persist.save import Save

def capture_after_the_end(save, *, last, capture=Save.capture):
    init = save._job.init
    os.kill(procfs.children(init, init)[0], signal.SIGKILL)
    while os.path.exists(f"/proc/{init}"):
        tracer.serve([], 0.001)
    capture(save, last=last)

Save.capture = capture_after_the_end
""")
    job.run(["sleep", "600"], ["--every", "10ms"])
    job.wait()
    assert not re.search("/proc|runs on|cannot save", job.stderr)
