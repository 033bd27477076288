"""Voltage weights, inverter prices and inverter selection, in whole runs."""

import math
from dataclasses import replace

import pytest

import varmesh
from benchmarks.selection import gap_to_best_choice
from benchmarks.synthetic import random_tree
from tests.support import BARAN_WU
from varmesh import Bus, Feeder

pytestmark = pytest.mark.parametrize("algorithm", ["admm", "sweep"])

# Identical inverters, so that every ranking is a tie.
STAR = Feeder(
    (
        Bus("0", v_nom_kv=10, v_set_pu=1),
        *(Bus(f"s{i}", "0", 1, 1, 50, 20, 0, 30) for i in range(6)),
    )
)


def sagging_laterals():
    """The small inverters at the ends do most per kvar, but cannot hold their lateral's voltage."""
    buses = [Bus("0", v_nom_kv=10)]
    for side in "ab":
        buses += [
            Bus(f"{side}-large", "0", 8, 8, 300, 100, 0, 300),
            Bus(f"{side}-small", f"{side}-large", 2, 6, 100, 40, 0, 30),
            Bus(f"{side}-end", f"{side}-small", 2, 6, 100, 40, 0, 30),
        ]
    return Feeder(tuple(buses))


def simulate(source, algorithm, **options):
    return varmesh.run(source, algorithm=algorithm, engine="sim", **options)


def in_use(result):
    return {bus.bus for bus in result.buses if abs(bus.q_kvar) > 1e-3}


@pytest.mark.parametrize("after_round", [2, 10**6], ids=["mid-run", "after convergence"])
def test_a_changed_weight_ends_at_the_changed_optimum(algorithm, after_round):
    feeder = varmesh.load(BARAN_WU)
    weighted = feeder.with_buses(
        replace(bus, v_weight_kw=2e4) if bus.name == "17" else bus for bus in feeder.buses
    )
    changed = simulate(feeder, algorithm, weight_changes=[f"17:{after_round}:2e4"])
    assert changed.verified
    expected_pu = simulate(weighted, algorithm).buses[17].v_pu
    assert changed.buses[17].v_pu == pytest.approx(expected_pu, abs=1e-4)
    assert expected_pu > simulate(feeder, algorithm).buses[17].v_pu + 1e-3


def test_a_price_switches_inverters_off(algorithm):
    free, priced = (simulate(BARAN_WU, algorithm, v_min=0.9, q_price=price) for price in (0, 0.04))
    assert priced.verified
    assert set() < in_use(priced) < in_use(free)


@pytest.mark.parametrize("limit", [0, 1, 3, 6, 20])
def test_no_more_inverters_are_used_than_allowed(algorithm, limit):
    result = simulate(STAR, algorithm, max_inverters=limit)
    assert result.verified
    assert len(in_use(result)) == min(limit, 6)


def test_too_few_inverters_for_the_limits_is_no_proof_of_infeasibility(algorithm):
    result = simulate(sagging_laterals(), algorithm, max_inverters=1)
    assert (result.status, result.verified, result.exit_code) == ("infeasible", False, 1)
    assert result.message.startswith("The inverters that were chosen cannot meet the limits")
    assert "holds for that choice, and not for the feeder" in result.notes[-1]


def test_a_feeder_that_cannot_meet_the_limits_is_not_blamed_on_the_choice(algorithm):
    weak = (Bus("t", v_nom_kv=10, v_set_pu=1), Bus("far", "t", 10, 10, 900, 0, 0, 5))
    result = simulate(STAR.with_buses((*STAR.buses, *weak)), algorithm, max_inverters=2)
    assert result.exit_code == 3
    assert result.infeasibility.buses[0].bus == "far"


def test_each_lateral_gets_the_one_inverter_that_can_hold_its_voltage(algorithm):
    result = simulate(sagging_laterals(), algorithm, max_inverters=2)
    assert (result.verified, in_use(result)) == (True, {"a-large", "b-large"})


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 20))]
)
def test_the_choice_is_close_to_exhaustive_search(algorithm, seed):
    gaps = [gap_to_best_choice(random_tree(9, seed), limit, algorithm) for limit in (2, 3)]
    measured = [gap for gap in gaps if not math.isnan(gap)]
    assert measured
    assert all(0 <= gap < 0.01 for gap in measured)


def test_inverters_that_are_left_out_do_not_widen_the_tolerance(algorithm):
    assert simulate(random_tree(9, 17), algorithm, max_inverters=3).verified


def test_message_faults_do_not_change_the_choice(algorithm):
    feeder = random_tree(6, seed=2)
    clean = simulate(feeder, algorithm, max_inverters=2)
    faulty = simulate(feeder, algorithm, max_inverters=2, drop=0.1, jitter_ms=5, delay_ms=5)
    assert "The agents chose 2 of" in clean.notes[-1]
    assert faulty.setpoints_kvar == clean.setpoints_kvar
