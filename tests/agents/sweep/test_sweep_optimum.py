"""From cold to the optimum, on the reference feeders and on random ones."""

import random

import numpy as np
import pytest

from benchmarks.synthetic import random_tree
from tests.agents.sweep.solving import best_possible, both_models, optimal, q_kvar, sweep
from tests.coordinator.verify.feeders import EXPECTED, ODDITIES, odd_tree, reference

FEASIBLE = [name for name in EXPECTED if name != "infeasible"]


def seeds(quick, total):
    slow = (pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, total))
    return pytest.mark.parametrize("seed", [*range(quick), *slow])


@pytest.mark.parametrize("name", FEASIBLE)
def test_lindistflow_gives_the_reference_setpoints(name):
    feeder = reference(name)
    result = optimal(feeder, "lindistflow")
    errors_kvar = np.subtract(q_kvar(result), EXPECTED[name]["lindistflow_optimum"]["q_kvar"])
    assert abs(errors_kvar).sum() < 1e-4 * sum(bus.s_inverter_kva for bus in feeder.buses)
    assert result.rounds <= 20
    assert result.messages == 2 * feeder.line_count * result.rounds


@pytest.mark.parametrize("name", FEASIBLE)
def test_distflow_gives_the_loss_of_pandapower_and_holds_the_real_limits(name):
    result = optimal(reference(name))
    assert result.loss_kw == pytest.approx(EXPECTED[name]["distflow_optimum"]["loss_kw"], rel=1e-4)
    assert 0.95 - 1e-5 < result.v_min_pu <= result.v_max_pu < 1.05 + 1e-5
    assert result.rounds <= 20


@both_models
@seeds(10, 200)
def test_random_trees(seed, model):
    optimal(random_tree(random.Random(seed).randint(2, 100), seed), model)


@both_models
@seeds(10, 100)
def test_random_trees_with_three_oddities_each(seed, model):
    rng = random.Random(seed)
    feeder = odd_tree(rng.randint(2, 30), seed, *rng.sample(sorted(ODDITIES), 3))
    best_possible(feeder, model)


@both_models
@pytest.mark.parametrize("oddity", ODDITIES)
def test_each_oddity_alone(oddity, model):
    best_possible(odd_tree(20, 1, oddity), model)


def test_a_tighter_tolerance_is_met():
    optimal(reference("baran-wu-33"), tol=1e-6)


def test_no_round_limit_makes_it_claim_convergence_early():
    feeder = random_tree(15, seed=4)
    needed = optimal(feeder).rounds
    for max_rounds in range(1, needed):
        result = sweep(feeder, max_rounds=max_rounds)
        assert (result.status, result.rounds, result.exit_code) == ("round_limit", max_rounds, 1)
    optimal(feeder, max_rounds=needed)


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("buses", "seed", "model"),
    [(1000, 6, "distflow"), (1000, 8, "lindistflow"), (10_000, 0, "lindistflow")],
)
def test_large_trees_take_few_more_round_trips(buses, seed, model):
    assert optimal(random_tree(buses, seed), model).rounds <= 30
