"""The arithmetic of extents, against sets of numbers."""

from hypothesis import given, settings
from hypothesis import strategies as st

from wpp_user.state.files.extents import merged, without

extents = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)).map(sorted).map(tuple), max_size=6)


def members(spans):
    return [number for start, end in spans for number in range(start, end)]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(extents, extents)
def test_merging_and_subtracting(some, others):
    assert members(merged(some)) == sorted(set(members(some)))
    assert members(without(merged(some), merged(others))) == sorted({*members(some)} - {*members(others)})
