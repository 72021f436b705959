"""The job's time goes on where it stopped."""

import re
import signal
import time
from pathlib import Path

import psutil
import pytest

from tests.support import wait_for

# No other timer is as long as those of blind_sleeps.c.
LONG = 777_777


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


def long_timers():
    """What is left of each timer in the kernel that is about as long as those."""
    text = Path("/proc/timer_list").read_text()
    left = [int(nanoseconds) / 1e9 for nanoseconds in re.findall(r"hrtimer_wakeup.*\n.*\[in (\d+) to", text)]
    return [seconds for seconds in left if LONG - 200 < seconds < LONG + 1]


@pytest.mark.root
def test_a_wait_with_no_place_for_the_remainder_also_goes_on(job):
    began = time.monotonic()
    job.run([job.install("blind_sleeps.c")])
    job.wait_until_ready()
    for _ in range(2):
        let_pass(2.5)
        job.snapshot()
        job.persist()
        job.restore()
    left = wait_for(lambda: len(found := long_timers()) == 3 and found, "the three sleeps")
    assert all(LONG - (time.monotonic() - began) < seconds < LONG - 2 for seconds in left), left
