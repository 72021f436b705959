"""The drain's exactness on the kernels that the guest has: with soft-dirty bits, and an older userfaultfd."""

from pathlib import Path

import pytest

EXACT = Path(__file__).parents[1] / "exact"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("series", "method", "track", "seed"),
    [
        ("6.1", "soft-dirty", "intercept", 100),
        ("6.1", "soft-dirty", "sample", 101),
        ("6.12", "userfaultfd", "intercept", 102),
    ],
)
def test_restored_memory_is_the_frozen_memory(image, guest, series, method, track, seed):
    image.add_c(EXACT / "churn.c")
    image.add(EXACT / "scenario.py", "/opt/scenario.py")
    guest.boot(series)
    guest.run(f"python /opt/scenario.py /usr/bin/churn {seed} {track} {method}")
