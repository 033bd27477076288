"""Feeders on which a pivot vanishes, the objective is flat or the scales are far apart."""

from dataclasses import replace

import pytest

from benchmarks.synthetic import random_tree
from scenarios.feeder import Bus, Feeder
from tests.agents.sweep.solving import both_models, optimal, q_kvar, sweep
from tests.coordinator.verify.feeders import FLOWS, POWERS, chain, changed, odd_tree, reference

LOAD = {"p_load_kw": 2.0, "q_load_kvar": 1.0}
ROOMY = {**LOAD, "s_inverter_kva": 3.0}
TREE = random_tree(20, seed=5)


@both_models
@pytest.mark.parametrize(
    ("feeder", "expected_kvar"),
    [
        (chain(LOAD, LOAD), [0, 0, 0]),
        (chain({}, {}), [0, 0, 0]),
        (chain({"s_inverter_kva": 5.0}), [0, 0]),
        (chain({**LOAD, "p_pv_kw": 3.0, "s_inverter_kva": 3.0}), [0, 0]),
        (chain({**LOAD, "p_pv_kw": 0.4, "s_inverter_kva": 0.5}), [0, 0.3]),
        (chain({**ROOMY, "x_ohm": 0.0}, {**ROOMY, "x_ohm": 0.0}), [0, 1, 1]),
    ],
    ids=["no inverter", "no load", "nothing to cover", "no headroom", "too small", "no reactance"],
)
def test_optima_known_by_hand(feeder, expected_kvar, model):
    assert q_kvar(optimal(feeder, model)) == pytest.approx(expected_kvar, abs=1e-4)


@both_models
@pytest.mark.parametrize(
    "zeros", [{"r_ohm": 0.0}, {"r_ohm": 0.0, "x_ohm": 0.0}], ids=["resistance", "impedance"]
)
def test_a_feeder_without(zeros, model):
    assert optimal(changed(TREE, **zeros), model).loss_kw == 0


@both_models
def test_inverters_joined_by_a_switch_share_the_load(model):
    switch = {"r_ohm": 0.0, "x_ohm": 0.0}
    result = optimal(chain({**ROOMY, "x_ohm": 0.0}, {**ROOMY, **switch}), model)
    assert sum(q_kvar(result)) == pytest.approx(2, abs=1e-4)


@both_models
def test_an_inverter_behind_a_line_a_million_times_shorter_is_as_exact(model):
    rows = [{**ROOMY, "r_ohm": r_ohm, "x_ohm": 0.0} for r_ohm in (1e-6, 1.0, 1e-6, 1.0, 1e-3)]
    assert q_kvar(optimal(chain(*rows), model))[1:] == pytest.approx([1] * 5, abs=3e-4)


@both_models
def test_heavy_weights_do_not_make_a_short_line_look_flat(model):
    optimal(odd_tree(6, 12, "sizes", "weights", "spread"), model)


@both_models
@pytest.mark.parametrize("v_nom_kv", [0.4, 110.0])
def test_the_voltage_level_changes_only_the_units(v_nom_kv, model):
    factor = (v_nom_kv / TREE.buses[0].v_nom_kv) ** 2
    scaled = TREE.with_buses(
        replace(
            bus,
            v_nom_kv=bus.v_nom_kv and v_nom_kv,
            **{power: factor * getattr(bus, power) for power in POWERS},
        )
        for bus in TREE.buses
    )
    result, original = optimal(scaled, model), optimal(TREE, model)
    assert result.rounds == original.rounds
    assert q_kvar(result) == pytest.approx([factor * q for q in q_kvar(original)], rel=1e-6)


@both_models
@pytest.mark.parametrize("margin_pu", [1e-3, 1e-5, 1e-7, 0.0, -1e-6, -1e-4])
def test_a_limit_that_can_only_just_be_met_or_only_just_not(margin_pu, model):
    feeder = reference("baran-wu-33")
    reach_pu = FLOWS[model](feeder, [bus.headroom_kvar for bus in feeder.local_data]).v_min_pu
    result = sweep(feeder, model, v_min=reach_pu - margin_pu)
    assert (result.status, result.exit_code) == (
        ("converged", 0) if margin_pu >= 0 else ("infeasible", 3)
    )


def substation(name, v_set_pu, load_kw):
    """110 kV, a tapped transformer, a cable with a capacitor, and a 400 V street."""
    street = {"q_load_kvar": 20.0, "p_pv_kw": 20.0, "s_inverter_kva": 50.0}
    return (
        Bus(name, v_nom_kv=110.0, v_set_pu=v_set_pu),
        Bus(f"{name}1", name, 0.05, 1.9, v_nom_kv=20.0, tap=0.985, p_no_load_kw=14.0),
        Bus(f"{name}2", f"{name}1", 2.0, 1.5, 3000.0, 1400.0, 300.0, 900.0, q_shunt_kvar=-250.0),
        Bus(f"{name}3", f"{name}2", 0.003, 0.012, v_nom_kv=0.4, tap=1.01, p_shunt_kw=2.0),
        Bus(f"{name}4", f"{name}3", 0.05, 0.03, load_kw, **street),
    )


@both_models
def test_each_substation_solves_its_own_tree_through_transformers_and_shunts(model):
    trees = substation("north", 1.02, 40.0), substation("south", 1.0, 90.0)
    together = optimal(Feeder(trees[0] + trees[1]), model)
    assert q_kvar(together) == [q for tree in trees for q in q_kvar(optimal(Feeder(tree), model))]


@both_models
def test_one_infeasible_tree_leaves_the_other_at_its_optimum(model):
    sound, sagging = substation("north", 1.02, 40.0), substation("south", 0.96, 90.0)
    result = sweep(Feeder(sound + sagging), model, soft_limits=True)
    assert (result.status, result.exit_code) == ("infeasible", 3)
    assert q_kvar(result)[:5] == q_kvar(optimal(Feeder(sound), model))


@pytest.mark.parametrize(("price", "expected_kvar"), [(0.0, 1.0), (0.001, 0.5), (0.003, 0.0)])
def test_a_price_stops_an_inverter_where_its_marginal_saving_does(price, expected_kvar):
    # 1 Ω at 1 kV saves 0.002 kW per kvar for each kvar that still flows.
    result = optimal(chain({**ROOMY, "q_price_kw_per_kvar": price}), "lindistflow")
    assert q_kvar(result)[1] == pytest.approx(expected_kvar, abs=1e-4)


@both_models
def test_a_heavy_weight_holds_its_bus_at_one_per_unit(model):
    result = optimal(chain(LOAD, {**LOAD, "s_inverter_kva": 9.0, "v_weight_kw": 1e8}), model)
    assert result.buses[2].v_pu == pytest.approx(1.0, abs=1e-4)
