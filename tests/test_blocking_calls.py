"""Each call in programs/calls/driven/table.h must end under wpp exactly as it does without."""

import subprocess
from functools import cache

import pytest

from tests.support import FAILED, Job, wait_for

SOURCE = "calls/driven/blocking.c"
TRACKS = pytest.mark.parametrize("track", ["intercept", "sample"])


def outcomes(output):
    return dict(line.split(": ", 1) for line in output.splitlines() if ": " in line)


@cache
def without_wpp(group):
    with Job() as job:
        program = job.spawn(job.install(SOURCE), group, stdout=subprocess.PIPE, text=True)
        assert program.stdout.readline().startswith("ready")
        job.go()
        found = outcomes(program.stdout.read())
        assert program.wait() == 0
    assert found and not [name for name, outcome in found.items() if "early" in outcome]
    return found


def start(job, *arguments, options=()):
    job.run([job.install(SOURCE), *arguments], options)
    job.wait_until_ready()


def compare(job, group):
    job.finish()
    assert outcomes(job.stdout) == without_wpp(group)


@TRACKS
def test_snapshots_do_not_show(job, track):
    start(job, "WAITS", options=["--track", track])
    job.snapshot()
    job.snapshot()
    compare(job, "WAITS")


@pytest.mark.parametrize("track", ["intercept", pytest.param("sample", id="sample-user")])
def test_restores_do_not_show(job, user_job, track):
    job = user_job if track == "sample" else job
    start(job, "WAITS", options=["--track", track])
    for _ in range(2):
        job.persist()
        job.restore()
    compare(job, "WAITS")


def test_the_start_of_tracking_and_ignored_signals_do_not_show(job):
    start(job, "WAITS", "ignored signals")
    with open(f"/proc/{job.pids()[0]}/smaps") as smaps:
        wait_for(lambda: smaps.seek(0) or " uw" in smaps.read(), "write protection")
    compare(job, "WAITS")


def test_refused_saves_do_not_show(job):
    start(job, "UNSAVED")
    job.trigger("snapshot", status=FAILED)
    compare(job, "UNSAVED")


@TRACKS
def test_timeouts_pass_amid_snapshots_and_not_early(job, track):
    start(job, "TIMED", options=["--track", track, "--every", "50ms"])
    compare(job, "TIMED")


def test_long_calls_that_never_sleep_are_not_cut_short(job):
    start(job, "BUSY")
    for _ in range(3):
        job.snapshot()
    compare(job, "BUSY")


def test_a_timeout_counts_from_before_a_snapshot_and_across_a_restore(job):
    """Were it to start again each time, it would never pass."""
    script = "import ctypes, select; e = select.epoll(); print('waiting', flush=True)\n"
    script += "print('got', ctypes.CDLL(None).epoll_wait(e.fileno(), b'.' * 16, 1, 1500))"
    job.run(["python3", "-c", script])
    job.wait_for_output("waiting")

    def restore_again():
        job.trigger("persist", status=None)
        if ended := job.wait() == 0:
            return ended
        job.restore()
        return False

    wait_for(restore_again)
    assert "got 0" in job.stdout
