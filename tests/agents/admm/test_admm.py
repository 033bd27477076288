"""ADMM with its defaults, which must need no tuning and never stop at a wrong answer."""

from dataclasses import replace
from random import Random

import numpy as np
import pytest

import varmesh
from coordinator.config.problem import pose_problem
from coordinator.runtime.session import Session, open_engine
from scenarios.synthetic import random_tree
from tests.coordinator.verify.feeders import EXPECTED, ODDITIES, odd_tree
from tests.support import BARAN_WU, DATA

slow = pytest.mark.slow


def simulate(source, **options):
    return varmesh.run(source, engine="sim", **options)


def agents_alone(source, **options):
    """How the agents end when the coordinator does not first look for infeasibility."""
    problem = pose_problem(source, {"engine": "sim", **options})
    with Session(problem, open_engine(problem)) as session:
        return session.solve()


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_feeders_match_their_independent_answers(name):
    result, expected = simulate(DATA / f"{name}.csv"), EXPECTED[name]["lindistflow_optimum"]
    errors_kvar = np.abs(np.array([bus.q_kvar for bus in result.buses]) - expected["q_kvar"])
    assert result.verified
    assert result.rounds <= 1000
    assert errors_kvar.mean() <= result.check.tolerance_kvar
    assert result.loss_kw == pytest.approx(expected["loss_kw"], rel=1e-3)
    assert result.v_min_pu == pytest.approx(expected["v_min_pu"], abs=1e-4)


@slow
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("case", range(1, 8))
def test_other_draws_of_the_cases(case, seed):
    result = simulate(f"case{case}", seed=seed)
    assert result.verified
    assert result.rounds <= 1000


@pytest.mark.parametrize(
    "seed", [*range(25), *(pytest.param(seed, marks=slow) for seed in range(25, 200))]
)
def test_odd_trees_verify_or_are_infeasible(seed):
    rng = Random(seed)
    feeder = odd_tree(rng.randint(2, 40), seed, *rng.sample(sorted(ODDITIES), rng.randint(0, 3)))
    result = simulate(feeder, max_rounds=15_000)
    assert result.verified or result.exit_code == 3, result.message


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


def test_the_agents_prove_infeasibility_themselves():
    assert agents_alone(BARAN_WU, v_min=0.99).status == "infeasible"
    assert agents_alone(BARAN_WU).status == "converged"
