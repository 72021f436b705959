"""State that cannot be kept is refused or warned of, also where the kernel shows little of it."""

import time
from subprocess import PIPE

import pytest

from tests.support.job import FAILED
from wpp_user.state import timers

KEYS = """
import ctypes, os, time
call = ctypes.CDLL(None).syscall
assert call(250, 1, None) > 0 and call(248, b"user", b"name", b"secret", 6, -3) > 0  # keyctl, add_key
print("started", flush=True)
while not os.path.exists("go"):
    time.sleep(0.01)
"""


def run_without_filter_count(job, source):
    job.env["LD_PRELOAD"] = str(job.install("no_filter_count.c", ["-shared", "-fPIC"]))
    job.run([job.install(source)])
    job.wait_until_ready()


def test_a_seccomp_filter_is_refused_where_proc_does_not_count_filters(any_job):
    run_without_filter_count(any_job, "process/own_seccomp_filter.c")
    assert "a seccomp filter of its own" in any_job.trigger("persist", status=FAILED).stderr
    any_job.finish()


def test_wpps_own_filter_is_no_obstacle_there(any_job):
    run_without_filter_count(any_job, "basic/variables.c")
    any_job.persist()
    any_job.restore()
    any_job.finish()
    assert "seccomp" not in any_job.stderr


@pytest.mark.parametrize(
    ("flag", "what"), [("CLONE_FILES", "descriptor table"), ("CLONE_FS", "working directory")]
)
def test_sharing_is_refused_where_kcmp_is_denied(user_job, flag, what):
    job = user_job
    program = job.install("sharing.c", [f"-DSHARED={flag}"])
    run = job.spawn(job.install("like_docker.c"), "docker", "wpp-run", program, stdout=PIPE)
    assert run.stdout.readline().startswith(b"ready")
    assert f"shares its {what}" in job.trigger("persist", status=FAILED).stderr
    job.go()
    assert run.wait() == 0


def test_keys_in_a_session_keyring_are_warned_of_at_the_first_save_and_at_a_restore(user_job):
    job = user_job
    job.run(["/usr/bin/python3", "-c", KEYS])
    job.wait_for_output("started")
    job.snapshot()
    job.persist()
    assert job.stderr.count("the keys in its own session keyring") == 1
    job.go()
    assert "the keys in its own session keyring" in job.command("wpp-restore", "-q").stderr


@pytest.mark.parametrize(
    ("clock", "left", "away", "warns"),
    [
        (time.CLOCK_REALTIME, 3600, 5, False),
        (time.CLOCK_REALTIME, 3600, 90, True),
        (time.CLOCK_REALTIME, 2, 5, True),
        (time.CLOCK_REALTIME, 0, 90, False),
        (time.CLOCK_MONOTONIC, 2, 90, False),
    ],
)
def test_a_timer_that_may_be_late_for_its_time_of_day_is_warned_of(clock, left, away, warns):
    timer = timers.PosixTimer(
        0, clock, 0, 14, 0, 0, (0, 0, left, 1), read_at_ns=time.time_ns() - away * 10**9
    )
    assert bool(timers.delays(timers.Timers(posix=[timer]))) == warns
