import os
import shutil
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
# More seeds find more, given time.
SEEDS = int(os.environ.get("WPP_TEST_SEEDS", 2))
CASES = [(seed, "userfaultfd") for seed in range(SEEDS)] + [(SEEDS, "none")]


@pytest.mark.parametrize("track", ["intercept", "sample"])
@pytest.mark.parametrize(("seed", "method"), CASES)
def test_restored_memory_is_the_frozen_memory(job, seed, method, track):
    scenario = shutil.copy(HERE / "scenario.py", job.dir)
    job.command(sys.executable, scenario, job.install(HERE / "churn.c"), seed, track, method)


@pytest.mark.parametrize("seed", range(2 * SEEDS))
def test_the_tables_agree_with_proc_after_random_mapping_calls(job, seed):
    script = shutil.copy(HERE / "tables.py", job.dir)
    job.command(sys.executable, script, job.install(HERE / "mapper.c"), seed)


def test_a_range_is_not_trusted_if_a_mapping_call_overtook_its_registration(job):
    job.command(sys.executable, shutil.copy(HERE / "overtaken.py", job.dir))
