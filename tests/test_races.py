"""A save meets processes at the worst moments."""

import os

import pytest

from wpp_user import api

SNAPSHOTS = int(os.environ.get("WPP_TEST_STORM", "60"))


@pytest.mark.parametrize("track", ["intercept", "sample"])
@pytest.mark.parametrize("how", ["kill", "exit", "exec"])
def test_threads_that_die_or_change_ids_during_a_freeze(job, how, track):
    job.run([job.install("storm.c"), how], ["--track", track])
    job.wait_until_ready()
    job.snapshot()
    for _ in range(SNAPSHOTS):
        api.Job(job.store).snapshot()
    job.persist()
    job.restore()
    job.finish()
