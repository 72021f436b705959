"""What a persist accepts must restore and behave as an undisturbed run; what it refuses must run on.

$WPP_TEST_ARRANGEMENTS sets how many are generated for each account, and $WPP_TEST_SEED picks others.
"""

import os

import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from tests.arrangements import harness
from tests.arrangements.regressions import REGRESSIONS
from tests.arrangements.strategies import arrangements
from tests.support import ROOT, USER

pytestmark = pytest.mark.root  # For the network namespaces.

COUNT = int(os.environ.get("WPP_TEST_ARRANGEMENTS", 0))
TRIGGERS = [["persist"], ["snapshot", "persist"], ["persist", "persist"]]


@pytest.mark.slow
@pytest.mark.parametrize("account", [ROOT, USER], ids=["root", "user"])
def test_a_generated_arrangement(account):
    @seed(f"{account.uid == 0} {os.environ.get('WPP_TEST_SEED', '')}")
    @settings(
        max_examples=COUNT or 8,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate, Phase.shrink] if COUNT else [Phase.generate],  # Shrinking takes minutes.
    )
    @given(arrangements, st.sampled_from(TRIGGERS))
    def check(steps, triggers):
        harness.check(account, steps, triggers)

    check()


@pytest.mark.parametrize("name", REGRESSIONS)
def test_an_arrangement_that_once_failed(name):
    assert harness.check(USER, REGRESSIONS[name], ["persist", "persist"]) == []
