"""The job's time goes on where it stopped."""

import signal
import time

import psutil
import pytest

from tests.support import wait_for


def let_pass(seconds):
    """Time itself is the subject here. Only lower bounds are checked, which hold on any machine."""
    time.sleep(seconds)


@pytest.mark.parametrize("track", ["intercept", "sample"])
def test_a_sleep_goes_on_and_the_outage_is_not_counted(any_job, track):
    any_job.run([any_job.install("clocks.c")], ["--track", track])
    any_job.wait_until_ready()
    wait_for(lambda: any_job.processes()[0].status() == psutil.STATUS_SLEEPING, "the sleep")
    for _ in range(2):
        let_pass(0.4)
        any_job.snapshot()
        any_job.persist()
        let_pass(0.3)
        any_job.restore()
    wait_for(lambda: any_job.processes()[0].status() == psutil.STATUS_SLEEPING, "the sleep")
    any_job.processes()[0].send_signal(signal.SIGALRM)
    assert any_job.wait() == 0, any_job.stderr
    slept, monotonic, boot, wall = map(float, any_job.stdout.split()[3::2])
    assert 0.8 <= slept <= monotonic <= wall - 0.6
    assert 0.8 <= boot <= wall - 0.6
