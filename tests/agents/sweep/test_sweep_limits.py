"""Limits that bind, and limits that cannot be met."""

from dataclasses import replace

import pytest

from coordinator.verify import balanced
from coordinator.verify.solve import LOCAL_SEARCH
from tests.agents.sweep.solving import best_possible, both_models, optimal, q_kvar, sweep
from tests.coordinator.verify.feeders import chain, odd_tree, one_sided, reference

# Neither bus is a problem alone, but the near one must fall while the far one must rise.
OPPOSED = chain({"v_max_pu": 0.99}, {"p_load_kw": 20.0, "s_inverter_kva": 40.0, "v_min_pu": 0.9999})


@both_models
def test_soft_limits_give_the_least_violation_and_stay_infeasible(model):
    result = best_possible(reference("infeasible"), model)
    assert (result.status, result.verified) == ("infeasible", False)
    assert q_kvar(result) == pytest.approx([bus.headroom_kvar for bus in result.buses], abs=1e-5)


@both_models
def test_limits_that_oppose_each_other_are_infeasible(model):
    assert best_possible(OPPOSED, model).infeasibility.conflicting


@both_models
def test_soft_limits_change_nothing_where_the_limits_can_be_met(model):
    feeder = reference("baran-wu-33")
    assert q_kvar(optimal(feeder, model, soft_limits=True)) == q_kvar(optimal(feeder, model))


@both_models
def test_soft_limits_leave_an_unaffected_lateral_at_its_least_loss(model):
    feeder = chain({"p_load_kw": 80.0, "s_inverter_kva": 5.0})
    lateral = replace(feeder.buses[1], name="lateral", x_ohm=0.0, p_load_kw=1.0, q_load_kvar=2.0)
    result = best_possible(feeder.with_buses([*feeder.buses, lateral]), model)
    assert q_kvar(result) == pytest.approx([0, 5, 2], abs=1e-3)


@pytest.mark.parametrize(("v_min", "status"), [(0.95, "converged"), (0.99, "infeasible")])
def test_the_agents_decide_whatever_the_central_solve_says(v_min, status, monkeypatch):
    solve = balanced.solve_problem

    def contrary(*given, **named):
        optimum = solve(*given, **named)
        return replace(optimum, feasible=not optimum.feasible)

    monkeypatch.setattr(balanced, "solve_problem", contrary)
    result = sweep(reference("baran-wu-33"), v_min=v_min)
    assert (result.status, result.exit_code) == (status, 1)


def test_only_the_exact_model_sees_that_losses_put_a_limit_out_of_reach():
    feeder = chain({"p_load_kw": 49.0, "s_inverter_kva": 1.0})
    optimal(feeder, "lindistflow")
    assert best_possible(feeder, "distflow").status == "infeasible"


def test_a_feeder_without_an_operating_point_is_infeasible():
    result = sweep(chain({"p_load_kw": 400.0, "s_inverter_kva": 5.0}))
    assert (result.status, result.exit_code, result.loss_kw) == ("infeasible", 3, None)


def test_an_upper_limit_is_held_where_the_relaxation_is_not_tight():
    # The relaxation lowers the voltage for free, by a current in the reactance that is not there.
    exporter = {
        "x_ohm": 0.05,
        "p_pv_kw": 55.0,
        "s_inverter_kva": 200.0,
        "q_price_kw_per_kvar": 0.01,
    }
    result = optimal(chain(exporter, {"r_ohm": 0.0}))
    assert result.check.method == LOCAL_SEARCH
    assert result.v_max_pu == pytest.approx(1.05, abs=1e-6)


def test_a_zero_pivot_ends_the_run_instead_of_repeating_it():
    # At 1 pu this export makes 1 + ζσ vanish in the very first step.
    exporter = {"x_ohm": 0.0, "p_pv_kw": 1000.0, "s_inverter_kva": 1001.0}
    result = sweep(chain({"r_ohm": 0.01}, exporter), max_rounds=100)
    assert result.status in ("infeasible", "diverged")


@both_models
@pytest.mark.parametrize("seed", range(6))
def test_reactive_limits_that_differ_by_direction(seed, model):
    best_possible(one_sided(odd_tree(12, seed, *["prices"] * (seed % 2)), seed), model)


@both_models
@pytest.mark.parametrize("price", [0.0, 1e-4])
@pytest.mark.parametrize(
    ("low", "high", "expected_kvar"), [(-3, 0.5, 0.5), (2, 3, 2), (-2, -1, -1), (1.5, 1.5, 1.5)]
)
def test_an_inverter_comes_as_near_to_its_load_as_its_range_allows(
    low, high, expected_kvar, price, model
):
    limits = {"q_min_kvar": low, "q_max_kvar": high, "q_price_kw_per_kvar": price}
    roomy = {"x_ohm": 0.0, "s_inverter_kva": 5.0}
    result = optimal(chain(roomy, {**roomy, "q_load_kvar": 1.0, **limits}), model)
    assert q_kvar(result)[1:] == pytest.approx([1 - expected_kvar, expected_kvar], abs=1e-4)
