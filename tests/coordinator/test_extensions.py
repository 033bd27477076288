"""Voltage weights, inverter prices and inverter selection, in whole runs."""

from dataclasses import replace

import pytest

import varmesh
from benchmarks.selection import gap_to_best_choice
from scenarios.synthetic import random_tree
from tests.support import BARAN_WU
from varmesh import Bus, Feeder

pytestmark = pytest.mark.parametrize("algorithm", ["admm", "sweep"])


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


@pytest.mark.parametrize("limit", [0, 1, 4, 9, 20])
def test_no_more_inverters_are_used_than_allowed(algorithm, limit):
    result = simulate(BARAN_WU, algorithm, v_min=0.9, max_inverters=limit)
    assert result.verified
    assert len(in_use(result)) == min(limit, 9)


def test_identical_inverters_share_out_the_places(algorithm):
    spokes = (Bus(f"s{i}", "0", 1, 1, 50, 20, 0, 30) for i in range(6))
    result = simulate(Feeder((Bus("0", v_nom_kv=10), *spokes)), algorithm, max_inverters=4)
    assert (result.verified, len(in_use(result))) == (True, 4)


def test_too_few_inverters_for_the_limits_is_no_proof_of_infeasibility(algorithm):
    result = simulate(BARAN_WU, algorithm, max_inverters=1, max_rounds=2000)
    assert (result.verified, result.exit_code) == (False, 1)


def test_the_choice_is_close_to_exhaustive_search(algorithm):
    assert 0 <= gap_to_best_choice(random_tree(9, seed=2), 2, algorithm) < 0.01
