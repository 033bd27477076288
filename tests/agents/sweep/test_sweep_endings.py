"""How the hard problems end: infeasible is not diverged, and a flat optimum is reached."""

from dataclasses import replace

import pytest

import varmesh
from agents.algorithms.sweep import tuning
from benchmarks import verdicts
from benchmarks.sunny import strained_tree
from coordinator.verify.problem import Scope
from coordinator.verify.solve import solve_central
from tests.agents.sweep.solving import best_possible, sweep
from tests.coordinator.verify.feeders import chain, check_setpoints
from tests.support import DATA
from tests.three_phase.circuits import hamlet

INPUTS = DATA / "inputs"
PRICED = {"curtail": True, "hold_ratings": True, "curtail_price": 100, "engine": "sim"}


def test_a_rating_of_next_to_nothing_does_not_hide_that_voltages_are_out_of_reach():
    result = best_possible(INPUTS / "overloaded.csv", hold_ratings=True)
    assert result.status == "infeasible"
    assert result.max_loading_percent < 100.01
    assert result.rounds < 200


@pytest.mark.parametrize(
    ("limits", "options"),
    [
        ((0.99, 1.02), {}),
        pytest.param((0.98, 1.01), {}, marks=pytest.mark.slow),
        pytest.param((1.0, 1.05), {}, marks=pytest.mark.slow),
        pytest.param((1.0, 1.01), {"curtail": True, "hold_ratings": True}, marks=pytest.mark.slow),
    ],
)
def test_limits_out_of_reach_on_three_phases(limits, options):
    feeder = replace(hamlet(), origin=None)
    result = sweep(feeder, v_min_pu=limits[0], v_max_pu=limits[1], soft_limits=True, **options)
    assert (result.status, result.exit_code) == ("infeasible", 3)
    assert result.check.excess_violation_sq < 1e-5
    assert result.rounds < 200


@pytest.mark.slow
@pytest.mark.parametrize(("v_min_pu", "exit_code"), [(0.98314, 0), (0.98316, 3)])
def test_the_verdict_turns_within_a_hair_of_what_can_be_reached(v_min_pu, exit_code):
    feeder = replace(hamlet(), origin=None)
    assert sweep(feeder, v_min_pu=v_min_pu, v_max_pu=1.02).exit_code == exit_code


def test_the_limits_stay_out_of_reach_if_the_compromise_stalls(monkeypatch):
    monkeypatch.setattr(tuning, "COMPROMISE", tuning.COMPROMISE._replace(trips=2))
    result = sweep(INPUTS / "overloaded.csv", hold_ratings=True)
    assert (result.status, result.exit_code) == ("infeasible", 3)
    assert result.v_min_pu == pytest.approx(0.9257, abs=1e-3)


def test_a_feasible_problem_that_stalls_is_not_called_infeasible(monkeypatch):
    # Too few trips for the exact problem, but enough to solve the linear one.
    hasty = [each if each.linear else each._replace(trips=9) for each in tuning.ATTEMPTS]
    monkeypatch.setattr(tuning, "ATTEMPTS", hasty)
    assert sweep(strained_tree(1), curtail=True, hold_ratings=True).status == "diverged"


def test_a_rated_feeder_without_an_operating_point_is_infeasible():
    feeder = chain({"p_load_kw": 400.0, "s_inverter_kva": 5.0, "s_max_kva": 900.0})
    result = sweep(feeder, hold_ratings=True)
    assert (result.status, result.exit_code, result.loss_kw) == ("infeasible", 3, None)


def test_the_common_step_takes_over_where_full_steps_never_settle():
    result = sweep(strained_tree(129))
    assert (result.status, result.exit_code) == ("infeasible", 3)


def test_a_crawl_along_a_flat_valley_ends():
    result = varmesh.run(INPUTS / "priced-272.csv", v_max_pu=1.005, **PRICED)
    assert result.verified, result.message
    assert result.rounds < 300


def test_another_local_optimum_is_told_as_one():
    result = varmesh.run(INPUTS / "priced-5.csv", **PRICED)
    assert (result.status, result.verified, result.exit_code) == ("converged", False, 1)
    assert "another local optimum, whose objective of 8351.98 kW is 0.47 % above" in result.message
    feeder = varmesh.load(INPUTS / "priced-5.csv")
    assert verdicts.judge(feeder, 100.0, result) == verdicts.TOLD_LOCAL


def test_setpoints_that_are_merely_worse_are_not_called_a_local_optimum():
    feeder, scope = varmesh.load(INPUTS / "priced-5.csv"), Scope(True, 100.0, True)
    best = solve_central(feeder, "distflow", scope=scope)
    cheap = solve_central(feeder, "distflow", scope=scope._replace(curtail_price=1.0))
    check = check_setpoints(
        feeder,
        cheap.q_kvar,
        best,
        "distflow",
        10.0,
        scope=scope,
        curtailed_kw=cheap.setpoints.curtailed_kw,
    )
    (reason,) = check.reasons
    assert "more than 0.1 % from the optimum's" in reason


@pytest.mark.parametrize(
    "seed",
    [15, 16, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (*range(15), 42, 154))],
)
def test_random_feeders_end_as_an_independent_solve_says(seed):
    ending, _ = verdicts.judged_run(seed)
    assert ending == (verdicts.VERIFIED if seed % 3 else verdicts.INFEASIBLE)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20042, 40046])
def test_the_central_solve_looks_beyond_the_local_optimum_that_the_agents_find(seed):
    assert verdicts.judged_run(seed)[0] == verdicts.TOLD_LOCAL
