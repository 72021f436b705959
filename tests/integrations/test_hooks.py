"""--before-persist and --after-restore."""

import subprocess
import time

import psutil
import pytest

from tests.support import is_gone, wait_for

REPORT = 'echo "{} $WPP_NAME $WPP_STORE $WPP_GENERATION $WPP_AWAY"'
HANG = "sleep 1000 & echo sleeper $!; wait"


def test_hooks_learn_the_name_the_generation_and_the_time_away(any_job, listener):
    job = any_job
    hooks = ["--before-persist", REPORT.format("before"), "--after-restore", REPORT.format("after")]
    job.run([job.install(listener)], [*hooks, "--hook-timeout", "60s"])
    job.wait_until_ready()
    job.snapshot()
    assert "before" not in job.stderr
    for generation in (2, 3):
        asked = time.time()
        job.persist()
        saved = time.time()
        assert f"before store {job.store} {generation} 0.000\n" in job.stderr
        restarted = time.time()
        job.restore()
        away = float(job.wait_for_output(rf"^after store {job.store} {generation} (\S+)\n", "stderr")[1])
        assert restarted - saved <= away + 0.001 <= time.time() - asked + 0.002
    job.finish()
    assert "store" not in job.stdout


def test_the_job_serves_its_hook_before_the_save(job, redis):
    hook = f"redis-cli -p {redis.port} set farewell said"
    job.run(redis.argv(), ["--before-persist", hook, "--hook-timeout", "60s"])
    redis.wait_until_up()
    job.persist()
    job.restore()
    redis.wait_until_up()
    assert redis.call("GET", "farewell") == "said"


@pytest.mark.parametrize(
    ("hook", "complaint"),
    [("exit 3", "ended with 3"), ("no-such-command", "ended with 127"), ("kill -9 $$", "got signal 9")],
)
def test_a_hook_that_fails_is_reported_and_costs_nothing(job, listener, hook, complaint):
    hooks = ["--before-persist", hook, "--after-restore", hook, "--hook-timeout", "60s"]
    job.run([job.install(listener)], hooks)
    job.wait_until_ready()
    job.persist()
    assert f"--before-persist {complaint}" in job.stderr
    job.restore()
    job.wait_for_output(f"--after-restore {complaint}", "stderr")
    job.finish()


def test_a_hook_that_hangs_before_a_persist_is_ended_with_its_children(job, listener):
    job.run([job.install(listener)], ["--before-persist", HANG, "--hook-timeout", "1s"])
    job.wait_until_ready()
    job.persist()
    assert "--before-persist took over 1 s" in job.stderr
    sleeper = int(job.wait_for_output(r"sleeper (\d+)", "stderr")[1])
    wait_for(lambda: not psutil.pid_exists(sleeper) or is_gone(psutil.Process(sleeper)))
    job.restore()
    job.finish()


def test_a_hook_that_hangs_after_a_restore_holds_nothing_up(job, listener):
    job.run([job.install(listener)], ["--after-restore", HANG])
    job.wait_until_ready()
    job.persist()
    job.restore()
    job.wait_for_output("sleeper", "stderr")
    job.trigger("persist")
    assert job.wait() == 75
    job.restore()
    job.finish()


def test_a_hook_does_not_take_the_input_of_the_job(job):
    script = "echo up; until [ -e go ]; do sleep 0.01; done; cat"
    job.run(["sh", "-c", script], ["--after-restore", "cat; touch go"], stdin=subprocess.PIPE)
    job.wait_for_output("up")
    job.persist()
    job.restore(wait=False, stdin=subprocess.PIPE)
    job.process.communicate(b"for the job\n")
    assert job.stdout == "up\nfor the job\n"
