from itertools import combinations, pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.report.views.tree_layout import lay_out
from tests.coordinator.report.pages import shaped


@st.composite
def forests(draw):
    """From chains long enough to be folded to bushes wide enough to be turned."""
    rng, branching = draw(st.randoms(use_true_random=True)), draw(st.sampled_from([0.03, 0.3, 1]))
    parents = [None]
    for i in range(1, draw(st.sampled_from([1, 2, 12, 70, 150]))):
        branch = None if rng.random() < 0.03 else rng.randrange(i)
        parents.append(branch if rng.random() < branching else i - 1)
    return shaped(parents)


def box(start, end):
    return [sorted(pair) for pair in zip(start, end, strict=True)]


def touch(one, other):
    return all(a[0] <= b[1] and b[0] <= a[1] for a, b in zip(one, other, strict=True))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(forests())
def test_the_drawing_joins_each_bus_to_its_parent_and_nothing_else(feeder):
    tree = lay_out(feeder)
    bus_at = {point: bus_id for bus_id, point in enumerate(tree.points)}
    assert len(bus_at) == len(feeder)
    lines = {
        (bus_at[path[0]], bus_id): [box(*pair) for pair in pairwise(path)]
        for bus_id, path in tree.lines.items()
    }
    assert set(lines) == {(up, i) for i, up in enumerate(feeder.parent_ids) if up >= 0}
    for (ends, boxes), (other_ends, other_boxes) in combinations(lines.items(), 2):
        if not set(ends) & set(other_ends):
            assert not any(touch(a, b) for a in boxes for b in other_boxes), (ends, other_ends)


def test_a_chain_of_5000_is_folded_to_fit_the_frame():
    tree = lay_out(shaped([None, *range(4999)]))
    assert 2 < tree.columns / tree.rows < 4


@pytest.mark.parametrize("parent_of", [lambda i: 0, lambda i: (i - 1) // 2])
def test_a_bush_is_drawn_wide_with_its_substation_on_top(parent_of):
    tree = lay_out(shaped([None, *map(parent_of, range(1, 1000))]))
    assert tree.columns > tree.rows
    assert tree.points[0][1] == 0
