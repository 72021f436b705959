import os
import random
import time

import pytest


@pytest.fixture
def interrupt(request):
    """Persists a job at a random moment and restores it. $WPP_TEST_SEED picks other moments."""
    moments = random.Random(f"{request.node.name} {os.environ.get('WPP_TEST_SEED', '')}")

    def persist_and_restore(job):
        time.sleep(moments.uniform(0, 0.4))
        if moments.random() < 0.3:
            job.snapshot()
        job.persist()
        job.restore()

    return persist_and_restore
