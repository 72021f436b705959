from hypothesis import given, settings
from hypothesis import strategies as st

from wpp_user.firmware import Region, RegionTable

ranges = st.tuples(st.integers(0, 40), st.integers(1, 20)).map(lambda pair: (pair[0], sum(pair)))
changes = st.tuples(ranges, st.none() | st.integers(0, 3))


def by_address(regions):
    return {
        at: (region.flags, region.file, region.offset + (at - region.start if region.file else 0))
        for region in regions
        for at in range(region.start, region.end)
    }


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(changes), ranges)
def test_the_table_agrees_with_a_map_of_every_address(steps, window):
    table, model = RegionTable(), {}
    for flags, ((start, end), file) in enumerate(steps):
        if file is None:
            table.remove(start, end)
            model = {at: value for at, value in model.items() if not start <= at < end}
        else:
            region = Region(start, end, 0, flags, file, 100 * file)
            table.add(region)
            model |= by_address([region])
        edges = [edge for region in table for edge in (region.start, region.end)]
        assert edges == sorted(edges)
        assert by_address(table) == model
    assert by_address(table.overlapping(*window)) == {at: model[at] for at in range(*window) if at in model}


def test_replacing_with_unordered_regions_sorts_them():
    table = RegionTable([Region(4, 8, 0, 1), Region(0, 6, 0, 2)])
    assert list(table) == [Region(0, 6, 0, 2), Region(6, 8, 0, 1)]
