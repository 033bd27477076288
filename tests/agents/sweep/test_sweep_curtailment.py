"""`--curtail` and `--hold-ratings`: the common step, checked against IPOPT and by hand."""

import json
import math
import random
from dataclasses import replace

import pytest

import varmesh
from benchmarks.sunny import sunny_tree
from protocol.local import RatedEnd
from tests.agents.sweep.solving import best_possible, optimal, q_kvar, sweep
from tests.coordinator.verify.feeders import ODDITIES, chain, one_sided, reference, with_oddities
from tests.support import DATA, MIXED_FAULTS, plan_file

IPOPT = json.loads((DATA / "curtailment-expected.json").read_text())
BOTH = {"curtail": True, "hold_ratings": True}
TREE = sunny_tree(8, seed=3, rated=True)
EXPORTER = {"x_ohm": 0.0, "p_pv_kw": 80.0, "s_inverter_kva": 100.0}


def curtailed(feeder, **options):
    result = sweep(feeder, **BOTH | options)
    assert result.verified, result.message
    assert result.check.limit_violation_pu < 1e-5
    assert (result.max_loading_percent or 0) < 100.01
    return result


def setpoints(result):
    return [(bus.p_kw, bus.q_kvar) for bus in result.buses]


def seeds(quick, total):
    slow = (pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, total))
    return pytest.mark.parametrize("seed", [*range(quick), *slow])


@pytest.mark.parametrize("price", [1, 10])
@pytest.mark.parametrize("name", IPOPT)
def test_the_reference_feeders_reach_ipopts_objective(name, price):
    result = curtailed(reference(name), curtail_price=price)
    expected = IPOPT[name][f"price_{price}"]
    objective_kw = result.loss_kw + price * result.curtailed_kw
    assert objective_kw == pytest.approx(expected["objective_kw"], rel=1e-6)
    assert result.v_max_pu == pytest.approx(1.05, abs=1e-6)
    assert result.max_loading_percent == pytest.approx(expected.get("max_loading_percent"))
    assert result.rounds <= 70


@seeds(2, 24)
def test_random_sunny_trees(seed):
    feeder = sunny_tree(random.Random(seed).randint(10, 20 + 4 * seed), seed, rated=seed % 2)
    assert curtailed(feeder, tol=1e-3).rounds <= 80


@pytest.mark.slow
@pytest.mark.parametrize(("bus_count", "seed"), [(52, 21), (76, 13), (143, 17)])
def test_ratings_at_a_high_price_where_more_loss_pays(bus_count, seed):
    assert curtailed(sunny_tree(bus_count, seed, rated=True), curtail_price=10).rounds <= 250


@seeds(4, 40)
def test_odd_feeders_at_any_price(seed):
    rng = random.Random(seed)
    feeder = sunny_tree(rng.randint(2, 15), seed, rated=seed % 2)
    feeder = with_oddities(feeder, rng, *rng.sample(sorted(ODDITIES), 3))
    options = {"curtail": True, "curtail_price": rng.choice([0, 0.3, 1, 3])} if seed % 4 < 3 else {}
    feeder = feeder if seed % 3 else one_sided(feeder, seed)
    best_possible(feeder, hold_ratings=True, tol=1e-3, **options)


def test_a_resistive_line_exports_just_what_its_voltage_limit_allows():
    # 0.05 kV over 1 Ω is a current of 50 kVA at 1 pu, which is 52.5 kW at 1.05 pu.
    result = curtailed(chain(EXPORTER))
    assert setpoints(result)[1] == pytest.approx((52.5, 0), abs=1e-3)
    assert result.curtailed_kw == pytest.approx(27.5, abs=1e-3)


def test_a_rating_limits_the_current_and_not_the_power():
    result = curtailed(chain({**EXPORTER, "s_max_kva": 30.0}))
    assert result.buses[1].p_kw == pytest.approx(30 * 1.03, abs=1e-3)


def test_a_line_is_held_at_its_worse_end():
    ends = RatedEnd(1.0, 1.0, -8.0), RatedEnd(0.9, -1.0, 8.0)
    result = curtailed(chain({}, {**EXPORTER, "r_ohm": 0.1, "s_max_kva": 30.0, "rated_ends": ends}))
    assert result.max_loading_percent == pytest.approx(100, abs=1e-3)


def test_nothing_is_curtailed_where_reactive_power_suffices():
    feeder = reference("baran-wu-33")
    result = curtailed(feeder)
    assert result.curtailed_kw == 0
    assert q_kvar(result) == pytest.approx(q_kvar(optimal(feeder)), abs=0.05)


def test_the_cheaper_inverter_is_curtailed_first():
    switch = {"r_ohm": 0.0, "x_ohm": 0.0, "p_pv_kw": 40.0, "s_inverter_kva": 40.0}
    result = curtailed(chain({**switch, "r_ohm": 1.0}, {**switch, "curtail_price": 5.0}))
    assert [bus.p_kw for bus in result.buses] == pytest.approx([0, 12.5, 40], abs=1e-3)


def test_a_curtailed_inverter_uses_its_whole_circle_but_keeps_its_reactive_limit():
    full = {"p_pv_kw": 100.0, "s_inverter_kva": 100.0}
    assert math.hypot(*setpoints(curtailed(chain(full)))[1]) == pytest.approx(100, abs=1e-3)
    assert q_kvar(curtailed(chain({**full, "q_min_kvar": -5.0})))[1] == pytest.approx(-5, abs=1e-3)


def test_reactive_power_alone_can_hold_a_rating():
    load = {"q_load_kvar": 20.0, "s_inverter_kva": 30.0, "q_price_kw_per_kvar": 1.0}
    result = curtailed(chain({**load, "s_max_kva": 5.0}), curtail=False)
    assert (result.curtailed_kw, round(result.max_loading_percent, 2)) == (0, 100)


def test_a_rating_that_the_load_breaks_is_infeasible_and_named():
    result = best_possible(chain({}, {**EXPORTER, "p_load_kw": 90.0, "s_max_kva": 5.0}), **BOTH)
    assert (result.status, result.curtailed_kw) == ("infeasible", 0)
    assert "even with curtailment" in result.message and "to bus '2'" in result.message


@pytest.mark.parametrize(
    "options",
    [MIXED_FAULTS, {"barrier": "global"}, {"engine": "process", "workers": 2}],
    ids=["faults", "global barrier", "processes"],
)
def test_the_network_changes_no_bit(options):
    clean, other = curtailed(TREE), curtailed(TREE, **options)
    assert clean.curtailed_kw > 0
    assert (setpoints(other), other.messages) == (setpoints(clean), clean.messages)


def test_a_killed_agent_changes_no_bit(tmp_path):
    clean = curtailed(TREE, delay_ms=10)
    crash = {"bus": "3", "at_s": 0.5 * clean.seconds.virtual, "down_s": 1}
    result = curtailed(TREE, delay_ms=10, faults=plan_file(tmp_path, crash=[crash]))
    assert (setpoints(result), result.faults.restarts) == (setpoints(clean), 1)


@pytest.mark.parametrize("after_round", [4, 5, 6])
def test_a_weight_may_change_in_any_trip_of_a_step(after_round):
    curtailed(TREE, weight_changes=[f"5:{after_round}:1e5"])


def test_a_frame_is_no_larger_on_a_larger_feeder():
    trees = (sunny_tree(count, 1, rated=True) for count in (5, 50))
    results = [sweep(tree, delay_ms=0.01, max_rounds=13, **BOTH) for tree in trees]
    small, large = (result.faults.bytes / result.faults.frames for result in results)
    assert large == pytest.approx(small, rel=0.05)


def test_a_warm_start_is_quick_from_nearby_and_safe_from_anywhere(tmp_path):
    path, cold = tmp_path / "result.json", curtailed(TREE)
    dimmer = TREE.with_buses(replace(bus, p_pv_kw=0.99 * bus.p_pv_kw) for bus in TREE.buses)
    path.write_text(cold.to_json())
    assert curtailed(dimmer, warm_start=path).rounds <= cold.rounds / 2
    assert sweep(TREE, warm_start=path).rounds == sweep(TREE).rounds

    for junk in (0.0, -1e300, 1e12):
        document, rng = json.loads(cold.to_json()), random.Random(junk)
        for bus in document["buses"]:
            bus["memory"][3:] = [junk if rng.random() < 0.2 else x for x in bus["memory"][3:]]
        path.write_text(json.dumps(document))
        curtailed(TREE, warm_start=path)
    path.write_text(varmesh.run(TREE, algorithm="sweep", engine="sim").to_json())
    assert setpoints(curtailed(TREE, warm_start=path)) == setpoints(cold)
