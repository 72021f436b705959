"""Large and tangled families."""

import os

import pytest

SEEDS = int(os.environ.get("WPP_TEST_FAMILIES", "3"))


def survives(job, argv, options=()):
    job.run(argv, options)
    job.wait_until_ready()
    job.persist()
    job.restore()
    job.finish()


@pytest.mark.parametrize(("threads", "live", "zombies"), [(1000, 0, 0), (1, 40, 1400)])
def test_a_crowd(user_job, threads, live, zombies):
    survives(user_job, [user_job.install("crowd.c"), threads, live, zombies], ["--track", "sample"])


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_random_family(user_job, seed):
    survives(user_job, [user_job.install("family.c"), seed, *["subreapers"] * (seed % 2)])
