import os
import re
import time

import pytest

# For a longer search for races, raise this and vary $WPP_TEST_SEED.
ROUNDS = int(os.environ.get("WPP_TEST_ROUNDS", "1"))
OPTIONS = [[], ["--budget", "20ms"], ["--track", "sample"], ["--track", "intercept"], ["--backend", "mmap"]]


@pytest.fixture
def interrupt(moments):
    """Persists a job at a random moment, perhaps after snapshots, and restores it with random options."""

    def persist_and_restore(job, meanwhile=lambda: None):
        for _ in range(ROUNDS):
            for _ in range(moments.randrange(2 * ROUNDS)):
                job.snapshot()
            time.sleep(moments.uniform(0, 0.4))
            job.persist()
            meanwhile()
            job.restore(moments.choice(OPTIONS))
        assert not re.findall(r"(?m)^wpp-\w+: .*(?:fail|refused|error).*", job.stderr)

    return persist_and_restore
