"""A save meets processes at the worst moments."""

import os
import signal

import pytest

from wpp_user import api

SNAPSHOTS = int(os.environ.get("WPP_TEST_STORM", "40"))


@pytest.mark.parametrize(
    ("how", "track"), [("kill", "intercept"), ("exit", "sample"), ("exec", "intercept"), ("exec", "sample")]
)
def test_threads_that_die_or_change_ids_during_a_freeze(job, how, track):
    job.run([job.install("storm.c"), how], ["--track", track])
    job.wait_until_ready()
    job.snapshot()
    for _ in range(SNAPSHOTS):
        api.Job(job.store).snapshot()
    job.persist()
    job.restore()
    job.finish()


def test_a_long_transfer_goes_on_when_it_is_woken_for_nothing(job):
    job.run([job.install("threads/long_transfers.c")], ["--track", "sample"])
    job.wait_until_ready()
    job.snapshot()
    # To a traced thread this is a stop, although the program would not notice it.
    job.processes()[0].send_signal(signal.SIGCONT)
    job.finish()
