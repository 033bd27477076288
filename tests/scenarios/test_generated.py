import numpy as np
import pytest

from benchmarks.synthetic import random_tree
from scenarios.cases import PAPER_CASES, paper_case
from scenarios.errors import InputError
from scenarios.powerflow import exact_flow, linear_flow
from scenarios.validation import validate


@pytest.mark.parametrize(
    ("number", "bus_count", "pv_count"),
    [(1, 101, 100), (2, 101, 50), (3, 251, 125), (4, 251, 125), (5, 151, 128), (7, 151, 105)],
)
def test_cases_follow_the_papers_table(number, bus_count, pv_count):
    feeder = validate(paper_case(number, seed=3))
    loads_kw = [bus.p_load_kw for bus in feeder.buses[1:]]
    assert len(feeder) == bus_count
    assert sum(bus.s_inverter_kva > 0 for bus in feeder.buses) == pv_count
    assert np.mean(loads_kw) == pytest.approx(PAPER_CASES[number].p_load_max_kw / 2, rel=0.2)


def test_cases_6_and_7_break_a_limit_without_control():
    assert exact_flow(paper_case(6), [0.0] * 201).v_min_pu < 0.95
    assert exact_flow(paper_case(7), [0.0] * 151).v_max_pu > 1.045


def test_the_seed_alone_decides_a_draw():
    assert paper_case(2, 1) == paper_case(2, 1) != paper_case(2, 2)
    assert random_tree(20, 1) == random_tree(20, 1) != random_tree(20, 2)


def test_impossible_requests_are_refused():
    with pytest.raises(InputError, match="case1 to case7"):
        paper_case(8)
    with pytest.raises(InputError, match="at least 2"):
        random_tree(1)


@pytest.mark.parametrize("bus_count", [2, 3, 10, 80])
def test_random_trees_are_feasible_in_both_models(bus_count):
    for seed in range(12):
        feeder = validate(random_tree(bus_count, seed))
        headroom_kvar = np.array([bus.headroom_kvar for bus in feeder.local_data])
        assert len(feeder) == bus_count
        assert any(
            all(
                flow.v_min_pu >= 0.95 and flow.v_max_pu <= 1.05
                for flow in (exact_flow(feeder, q_kvar), linear_flow(feeder, q_kvar))
            )
            for q_kvar in np.outer(np.linspace(1.0, -1.0, 41), headroom_kvar)
        )


def test_random_trees_branch_and_press_on_both_limits():
    feeders = [random_tree(40, seed) for seed in range(20)]
    flows = [linear_flow(f, [bus.local_setpoint_kvar for bus in f.local_data]) for f in feeders]
    assert sum(max(map(len, feeder.child_ids)) > 1 for feeder in feeders) >= 18
    assert sum(flow.v_min_pu < 0.95 for flow in flows) >= 4
    assert sum(flow.v_max_pu > 1.05 for flow in flows) >= 3
