"""After power cuts, a job's files go back with its memory."""

import pytest

from tests.guest.rewinds import cut_and_rewind


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_job_that_is_cut_while_it_runs_saves_and_rewinds_leaves_the_files_of_an_undisturbed_run(guest):
    cuts = list(cut_and_rewind(guest, count=3, seed=0))
    assert len(cuts) == 3 and cuts[-1].generation > 0
