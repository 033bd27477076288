import itertools
import json
import random
import subprocess
import sys
from dataclasses import asdict, replace

import numpy as np
import pytest

from benchmarks.synthetic import random_tree
from coordinator.verify import convex
from coordinator.verify.solve import solve_central
from protocol.setpoints import Setpoints
from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.powerflow import exact_flow
from tests.coordinator.verify.feeders import (
    EXPECTED,
    FLOWS,
    MODELS,
    ODDITIES,
    chain,
    changed,
    check_setpoints,
    odd_tree,
    reference,
)

every_model = pytest.mark.parametrize("model", MODELS)


def rank(feeder, model, q_kvar):
    """(violation, objective) straight from the power flow."""
    flow = FLOWS[model](feeder, q_kvar)
    violation, objective = 0.0, flow.loss_kw
    for row, bus, v, q in zip(feeder.buses, feeder.local_data, flow.v_pu, q_kvar, strict=True):
        objective += bus.v_weight_kw * ((v * v - 1) / 2) ** 2 + bus.q_price_kw_per_kvar * abs(q)
        if row.parent:
            violation += max(bus.v_min_pu**2 - v * v, v * v - bus.v_max_pu**2, 0.0)
    return violation, objective


def assert_unbeaten(feeder, model, optimum, rivals):
    assert optimum.accurate
    least, best = rank(feeder, model, optimum.q_kvar)
    assert optimum.objective_kw == pytest.approx(best, rel=1e-9)
    assert optimum.violation_sq == pytest.approx(least, abs=1e-7)
    for q_kvar in rivals:
        violation, objective = rank(feeder, model, q_kvar)
        assert violation >= least - 1e-8
        assert violation > least + 1e-14 or objective >= best * (1 - 1e-8)


@pytest.mark.parametrize("name", EXPECTED)
def test_lindistflow_matches_the_reference(name):
    optimum = solve_central(reference(name))
    assert (optimum.feasible, optimum.accurate, optimum.solver) == (True, True, "CLARABEL")
    errors = abs(np.array(optimum.q_kvar) - EXPECTED[name]["lindistflow_optimum"]["q_kvar"])
    assert errors.mean() < 1e-6


@pytest.mark.parametrize("name", EXPECTED)
def test_distflow_matches_the_reference(name):
    feeder = reference(name)
    optimum = solve_central(feeder, "distflow")
    flow = exact_flow(feeder, optimum.q_kvar)
    assert flow.loss_kw == pytest.approx(EXPECTED[name]["distflow_optimum"]["loss_kw"], rel=2e-6)
    assert flow.v_min_pu > 0.95 - 1e-8 and flow.v_max_pu < 1.05 + 1e-8
    assert optimum.proved and optimum.lower_bound_kw == pytest.approx(flow.loss_kw, rel=1e-5)


@every_model
@pytest.mark.parametrize("oddity", ODDITIES)
def test_no_point_of_a_grid_beats_the_optimum(oddity, model):
    feeder = odd_tree(4, 3, oddity, "limits")
    axes = [np.unique(np.linspace(-1, 1, 7) * bus.headroom_kvar) for bus in feeder.local_data]
    optimum = solve_central(feeder, model, soft=True)
    headroom = np.array([bus.headroom_kvar for bus in feeder.local_data])
    nudged = [
        np.clip(optimum.q_kvar + 1e-3 * headroom * signs, -headroom, headroom)
        for signs in itertools.product([0], *[[-1, 0, 1]] * 3)
    ]
    assert_unbeaten(feeder, model, optimum, [*itertools.product(*axes), *nudged])


@every_model
@pytest.mark.parametrize(
    "seed", [s if s < 6 else pytest.param(s, marks=pytest.mark.slow) for s in range(80)]
)
def test_odd_feeders_give_one_answer_from_any_start(seed, model):
    rng = random.Random(seed)
    feeder = odd_tree(rng.choice([3, 12, 60]), seed, *rng.sample(sorted(ODDITIES), 3))
    optimum = solve_central(feeder, model, soft=True)
    headroom = [bus.headroom_kvar for bus in feeder.local_data]
    starts = [[rng.uniform(-h, h) for h in headroom] for _ in range(5)]
    assert_unbeaten(feeder, model, optimum, starts)
    if optimum.proved:
        other = solve_central(feeder, model, soft=True, start=Setpoints(tuple(starts[0])))
        check = check_setpoints(feeder, other.q_kvar, optimum, model, 1e-5)
        assert check.inverter_error_kvar <= check.tolerance_kvar
        assert check.passed == optimum.feasible


@pytest.mark.parametrize(("v_nom_kv", "scale"), [(0.4, 1.0), (110.0, 1e4)])
def test_lines_six_orders_apart_are_all_solved_to_full_accuracy(v_nom_kv, scale):
    # Each inverter can cover its own reactive load, which is then the optimum whatever the lines.
    rng = random.Random(1)
    rows = [
        {
            "r_ohm": v_nom_kv**2 / scale * 0.1 * 10.0 ** -rng.choice([0, 3, 6]),
            "x_ohm": 0.0,
            "p_load_kw": scale,
            "q_load_kvar": scale * rng.uniform(-0.99, 0.99),
            "s_inverter_kva": scale,
        }
        for _ in range(30)
    ]
    optimum = solve_central(chain(*rows, v_nom_kv=v_nom_kv))
    assert optimum.q_kvar[1:] == pytest.approx([r["q_load_kvar"] for r in rows], abs=1e-6 * scale)


@every_model
@pytest.mark.parametrize("margin_pu", [1e-5, 1e-9, 0.0, -1e-5])
def test_a_limit_that_can_only_just_be_met(margin_pu, model):
    feeder = reference("baran-wu-33")
    highest = FLOWS[model](feeder, [bus.headroom_kvar for bus in feeder.local_data]).v_min_pu
    optimum = solve_central(changed(feeder, v_min_pu=highest - margin_pu), model)
    assert optimum.accurate and optimum.feasible == (margin_pu >= 0.0)
    if optimum.feasible:
        v_min_pu = FLOWS[model](feeder, optimum.q_kvar).v_min_pu
        assert v_min_pu == pytest.approx(highest - margin_pu, abs=1e-7)


@every_model
@pytest.mark.parametrize(
    "feeder",
    [
        chain(),
        chain({"p_load_kw": 5.0}),
        chain({"p_pv_kw": 5.0, "s_inverter_kva": 5.0}),
        chain({"s_inverter_kva": 5.0}, {}, {"s_inverter_kva": 1.0}),
        chain({"r_ohm": 0.0, "x_ohm": 0.0, "p_load_kw": 5.0, "s_inverter_kva": 5.0}),
    ],
    ids=["one bus", "no inverter", "no headroom", "no load", "no impedance"],
)
def test_feeders_with_nothing_to_gain(feeder, model):
    optimum = solve_central(feeder, model)
    assert optimum.q_kvar == pytest.approx([0.0] * len(feeder), abs=1e-5)
    assert check_setpoints(feeder, [0.0] * len(feeder), optimum, model).passed


@every_model
def test_substations_are_separate_and_not_limited(model):
    load = {"r_ohm": 1.0, "x_ohm": 1.0, "p_load_kw": 9.0, "q_load_kvar": 4.0, "s_inverter_kva": 9.0}
    first = (Bus("a", v_nom_kv=1.0, p_no_load_kw=1.0), Bus("a1", "a", **load))
    second = (
        Bus("b", v_nom_kv=2.0, v_set_pu=1.1, v_weight_kw=50.0, s_inverter_kva=5.0),
        Bus("b1", "b", tap=1.1, v_nom_kv=0.8, **load),
    )
    both, *parts = (solve_central(Feeder(b), model) for b in (first + second, first, second))
    assert both.feasible and both.accurate and both.proved
    assert both.q_kvar == pytest.approx(parts[0].q_kvar + parts[1].q_kvar, abs=1e-6)
    assert both.lower_bound_kw == pytest.approx(sum(part.objective_kw for part in parts), rel=1e-5)


@pytest.mark.parametrize(("price", "q_kvar"), [(0.004, 8.0), (0.03, 0.0)])
def test_a_price_holds_an_inverter_back(price, q_kvar):
    # The marginal saving is 2·r·Q = 0.002·Q kW per kvar.
    feeder = chain({"q_load_kvar": 10.0, "s_inverter_kva": 20.0, "q_price_kw_per_kvar": price})
    assert solve_central(feeder).q_kvar[1] == pytest.approx(q_kvar, abs=1e-6)


@every_model
def test_without_limits_an_infeasible_feeder_has_an_optimum(model):
    feeder = reference("infeasible")
    refused = solve_central(feeder, model)
    assert (refused.feasible, refused.accurate, refused.q_kvar) == (False, True, None)
    optimum = solve_central(feeder, model, limits=False)
    assert check_setpoints(feeder, optimum.q_kvar, optimum, model, limits=False).passed


@every_model
def test_soft_limits_spend_only_the_inverters_that_help(model):
    weak = chain({"p_load_kw": 70.0, "s_inverter_kva": 5.0})
    other = Bus("2", "0", 1.0, 1.0, q_load_kvar=2.0, s_inverter_kva=5.0)
    optimum = solve_central(weak.with_buses([*weak.buses, other]), model, soft=True)
    assert optimum.accurate and not optimum.feasible
    assert optimum.q_kvar == pytest.approx([0.0, 5.0, 2.0], abs=1e-6)


def exporter(headroom_kvar):
    """Too high a voltage, which the relaxation can lower by burning power that is not there."""
    return chain(
        {"x_ohm": 0.05, "p_pv_kw": 55.0, "s_inverter_kva": np.hypot(55.0, headroom_kvar)},
    )


def test_a_slack_relaxation_is_reported_and_the_exact_optimum_found():
    feeder = changed(exporter(200.0), q_price_kw_per_kvar=0.01)
    grid = [(0.0, q) for q in np.linspace(-200.0, 200.0, 401)]
    # A bus that hangs on a reactance lets the relaxation absorb vars for free.
    slack = feeder.with_buses([*feeder.buses, Bus("2", "1", 0.0, 1.0)])
    optimum = solve_central(slack, "distflow")
    assert optimum.feasible and not optimum.proved and "not tight" in optimum.note
    assert optimum.lower_bound_kw < optimum.objective_kw
    assert_unbeaten(slack, "distflow", optimum, [(*q, 0.0) for q in grid])


def test_a_feasible_relaxation_does_not_make_a_feeder_feasible():
    optimum = solve_central(exporter(1.0), "distflow")
    assert optimum.accurate and not optimum.feasible and "not tight" in optimum.note


@pytest.mark.parametrize("rating_kva", [0.0, 5.0])
def test_voltage_collapse_is_infeasible(rating_kva):
    feeder = chain({"p_load_kw": 900.0, "s_inverter_kva": rating_kva})
    optimum = solve_central(feeder, "distflow", soft=True)
    assert (optimum.feasible, optimum.accurate, optimum.q_kvar) == (False, True, None)
    assert "collapses" in optimum.note
    linear = solve_central(feeder, soft=True)
    assert not linear.feasible and linear.q_kvar == pytest.approx([0.0, rating_kva])


@pytest.mark.parametrize("name", ["paper7", "infeasible"])
def test_a_start_skips_the_convex_solve(name):
    feeder = reference(name)
    cold = solve_central(feeder, "distflow", soft=True)
    warm = solve_central(feeder, "distflow", soft=True, start=Setpoints(tuple([0.0] * len(feeder))))
    assert (warm.solver, warm.feasible) == ("newton", cold.feasible)
    assert warm.q_kvar == pytest.approx(cold.q_kvar, abs=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_solver_that_gives_up_is_not_accurate(monkeypatch):
    monkeypatch.setattr(convex, "ATTEMPTS", ((1.0, {"max_iter": 1}),))
    optimum = solve_central(reference("baran-wu-33"))
    assert not optimum.accurate and optimum.status == "user_limit"


def test_a_polish_that_disagrees_with_cvxpy_is_not_accurate(monkeypatch):
    honest = convex.least_objective
    monkeypatch.setattr(convex, "least_objective", lambda p: replace(honest(p), value=100.0))
    optimum = solve_central(reference("baran-wu-33"))
    assert not optimum.accurate and optimum.status == "inconsistent"


def test_an_unknown_model_is_refused():
    with pytest.raises(InputError, match="lindistflow or distflow"):
        solve_central(chain({}), "ac")


def test_records_are_plain_data_and_load_no_solver():
    feeder = reference("baran-wu-33")
    optimum = solve_central(feeder)
    for record in (optimum, check_setpoints(feeder, [0.0] * 33, optimum)):
        assert json.loads(json.dumps(asdict(record), allow_nan=False))["solver"] == "CLARABEL"
    code = "import sys, coordinator.results.checks; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


@pytest.mark.slow
@pytest.mark.timeout(400)
@every_model
def test_ten_thousand_buses(model):
    feeder = random_tree(10_000)
    optimum = solve_central(feeder, model)
    other = solve_central(feeder, model, start=Setpoints(tuple([0.0] * len(feeder))))
    assert check_setpoints(feeder, other.q_kvar, optimum, model, 1e-6).passed
