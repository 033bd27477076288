"""ADMM with its defaults, which must need no tuning and never stop at a wrong answer."""

from dataclasses import replace
from itertools import product
from random import Random

import numpy as np
import pytest

import varmesh
from benchmarks.synthetic import random_tree
from coordinator.verify.solve import solve_central
from tests.coordinator.verify.feeders import EXPECTED, ODDITIES, odd_tree
from tests.support import BARAN_WU, DATA

slow = pytest.mark.slow


def simulate(source, **options):
    return varmesh.run(source, engine="sim", **options)


MOST_ROUNDS = {6: 3500, 7: 1200}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=slow) if n in ("paper6", "paper7", "tree300") else n for n in EXPECTED],
)
def test_the_reference_feeders_match_their_independent_answers(name):
    result, expected = simulate(DATA / f"{name}.csv"), EXPECTED[name]["lindistflow_optimum"]
    errors_kvar = np.abs(np.array([bus.q_kvar for bus in result.buses]) - expected["q_kvar"])
    assert (result.verified, result.polished) == (True, False)
    assert result.rounds <= (MOST_ROUNDS[6] if name == "paper6" else 1000)
    assert errors_kvar.mean() <= result.check.tolerance_kvar
    assert result.loss_kw == pytest.approx(expected["loss_kw"], rel=1e-3)
    assert result.v_min_pu == pytest.approx(expected["v_min_pu"], abs=1e-4)


@slow
@pytest.mark.parametrize(
    ("case", "seed"), [*product(range(1, 6), range(1, 6)), (6, 1), (7, 1), (7, 2)]
)
def test_other_draws_of_the_cases(case, seed):
    result = simulate(f"case{case}", seed=seed)
    assert (result.verified, result.polished) == (True, False)
    assert result.rounds <= MOST_ROUNDS.get(case, 300)


@pytest.mark.parametrize(
    "seed", [*range(25), *(pytest.param(seed, marks=slow) for seed in range(25, 200))]
)
def test_odd_trees_verify_unless_they_are_infeasible(seed):
    rng = Random(seed)
    feeder = odd_tree(rng.randint(2, 40), seed, *rng.sample(sorted(ODDITIES), rng.randint(0, 3)))
    feasible = solve_central(feeder, "lindistflow").feasible
    result = simulate(feeder, polish_after=1000)
    assert (result.verified, result.exit_code) == (feasible, 0 if feasible else 3), result.message


@pytest.mark.parametrize("v_nom_kv", [0.4, 110.0])
def test_the_voltage_level_does_not_change_the_effort(v_nom_kv):
    feeder = random_tree(30, seed=1)
    substation, *buses = feeder.buses
    factor = (v_nom_kv / substation.v_nom_kv) ** 2
    rescaled = feeder.with_buses(
        [
            replace(substation, v_nom_kv=v_nom_kv),
            *(replace(b, r_ohm=b.r_ohm * factor, x_ohm=b.x_ohm * factor) for b in buses),
        ]
    )
    result = simulate(rescaled)
    assert (result.verified, result.rounds) == (True, simulate(feeder).rounds)


def test_a_tighter_tolerance_is_met():
    loose, tight = (simulate(BARAN_WU, tol=tol) for tol in (1e-2, 1e-6))
    assert tight.verified
    assert tight.check.mean_error_kvar < loose.check.mean_error_kvar / 10


def test_beliefs_that_agree_early_do_not_stop_the_run():
    """Here the beliefs agree to 0.001 from round 5 on, while the setpoints are far off."""
    result = simulate(DATA / "paper6.csv", paper_settings=True, max_rounds=100)
    assert result.status == "round_limit"
    assert result.check.mean_error_kvar > 0.1


@pytest.mark.parametrize("init", ["zero", "no-control", "local", "nov-first"])
@pytest.mark.parametrize("penalties", [{}, {"rho_q": 10.0, "rho_u": 100.0}])
def test_every_start_reaches_the_optimum(init, penalties):
    assert simulate(random_tree(10, seed=1), init=init, **penalties).verified


@pytest.mark.parametrize("algorithm", ["admm", "admm-async"])
def test_the_agents_prove_infeasibility_themselves(algorithm):
    result = simulate(BARAN_WU, v_min=0.99, algorithm=algorithm)
    assert (result.status, result.exit_code) == ("infeasible", 3)
    assert result.rounds > 0 < result.cost.stopping.messages
