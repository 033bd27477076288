"""The paper's iterations: the agents against an independent prototype, and the arrays against
the agents."""

from collections import defaultdict
from functools import cache
from itertools import islice
from unittest.mock import patch

import numpy as np
import pytest

import varmesh
from agents.runtime.agent import Agent
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from coordinator.experiments.paper.chains import Chains, Method, setpoints
from coordinator.experiments.paper.convergence import (
    distances_kvar,
    recorded_distance_kvar,
    settling_round,
)
from coordinator.experiments.paper.experiments import EXPERIMENTS, agents_costs
from coordinator.runtime.session import Session, open_engine
from tests.support import DATA
from varmesh import Bus, Feeder

# For paper1.csv and on: the round after which the prototype's D stayed under 0.001 kvar.
PROTOTYPE = {
    (Method("dual-ascent"), 0.05): (50_298, 74_001, 280, 149, None),
    (Method("admm-nov"), 1): (69, 3, 58, 49, 11),
    (Method("admm"), 1): (69, 3, 75, 50, 11, 64_469, 7_036),
    (Method("admm", "local"), 10): (498, 40, 5_894, 4_840, 86, 7_758, 4_537),
}
PROTOTYPE_ROUNDS = 100_000
LARGE_CASES = (3, 4)


@cache
def reference(case):
    return varmesh.load(DATA / f"paper{case}.csv")


def agents_setpoints(feeder, method, step, rounds):
    """In every round, and not yet cut to the headroom, which is more than a run reports."""
    options = {"algorithm": method.algorithm, "paper_settings": True}
    if method.algorithm == "dual-ascent":
        options |= {} if step == 0.05 else {"alpha": step}
    else:
        options |= {} if method.init == "zero" else {"init": method.init}
        options |= {} if step == 1 else {"rho_q": step, "rho_u": step}
    problem = pose_problem(
        feeder, {"engine": "sim", "stop": "never", "max_rounds": rounds, **options}
    )
    seen, on_round = defaultdict(list), Agent._on_round

    def note(agent):
        seen[agent.bus_id].append(agent.algorithm.q_kvar)
        on_round(agent)
        agent.net.quiet_until_round = 0  # so that it is called after every round

    with patch.object(Agent, "_on_round", note), Session(problem, open_engine(problem)) as session:
        session.solve()
    return np.array([seen[bus_id] for bus_id in range(len(feeder))]).T


def near(rounds):
    return pytest.approx(rounds, rel=0.1, abs=3)


def cells_for_agents():
    """A longer cell costs the agents a minute or more, and is left to the arrays."""
    for (method, step), row in PROTOTYPE.items():
        for case, rounds in enumerate(row, start=1):
            if rounds and rounds < 4_600:
                marks = [pytest.mark.slow] if rounds > 100 or case in LARGE_CASES else []
                label = f"{'-'.join(method)}-case{case}"
                yield pytest.param(method, step, case, rounds, marks=marks, id=label)


@pytest.mark.timeout(400)
@pytest.mark.parametrize(("method", "step", "case", "rounds"), list(cells_for_agents()))
def test_the_agents_need_the_prototypes_rounds(method, step, case, rounds):
    q_kvar = agents_setpoints(reference(case), method, step, round(1.25 * rounds) + 10)
    assert settling_round(recorded_distance_kvar(reference(case), q_kvar)) == near(rounds)


@pytest.mark.slow
@pytest.mark.timeout(400)
@pytest.mark.parametrize(("method", "step"), PROTOTYPE, ids=str)
def test_the_arrays_need_the_prototypes_rounds_in_every_case(method, step):
    row = PROTOTYPE[method, step]
    feeders = [reference(case) for case in range(1, len(row) + 1)]
    rounds = min(PROTOTYPE_ROUNDS, 2 * max(each or PROTOTYPE_ROUNDS for each in row))
    rows = distances_kvar(feeders, method, [step] * len(row), rounds, lambda _: None)
    assert list(map(settling_round, rows)) == [each and near(each) for each in row]


def short_chain(p_load_kw, p_pv_kw, count):
    """The paper's lines under far more power, so that a voltage limit binds within a few buses."""
    buses = (
        Bus(str(i), str(i - 1), 0.0825, 0.095, p_load_kw, 20.0 * i)
        if i % 3 == 1
        else Bus(str(i), str(i - 1), 0.0825, 0.095, p_load_kw, 20.0 * i, p_pv_kw, p_pv_kw + 600)
        for i in range(1, count + 1)
    )
    return Feeder((Bus("0", v_nom_kv=7.2), *buses))


@pytest.mark.parametrize("experiment", EXPERIMENTS, ids=lambda each: each.file_stem)
def test_the_arrays_follow_the_agents_round_by_round(experiment):
    feeders = [short_chain(950, 0, 8), short_chain(0, 3000, 6), short_chain(10, 0, 2)]
    for feeder in feeders[:2]:
        unlimited = varmesh.run(feeder, algorithm="admm-nov", engine="sim")
        assert unlimited.warnings, "the comparison must reach both voltage limits"
    chains, rounds = Chains(feeders), 70
    for step in experiment.steps:
        stream = setpoints(chains, experiment.method, [step] * len(feeders))
        parts = np.split(np.array(list(islice(stream, rounds))), chains.first[1:], axis=1)
        for feeder, arrays_kvar in zip(feeders, parts, strict=True):
            agents_kvar = agents_setpoints(feeder, experiment.method, step, rounds)[:, 1:]
            assert len(agents_kvar) >= 10
            np.testing.assert_allclose(arrays_kvar[: len(agents_kvar)], agents_kvar, atol=1e-7)


def test_the_arrays_refuse_a_branching_feeder():
    with pytest.raises(ValueError, match="not a chain"):
        Chains([random_tree(30)])


@pytest.mark.parametrize("algorithm", ["admm", "sweep"])
def test_a_cost_curve_ends_as_a_simulated_run_does(algorithm):
    feeder = random_tree(12)
    result = varmesh.run(feeder, algorithm=algorithm, engine="sim")
    messages, hops, d_kvar = agents_costs(feeder, {"algorithm": algorithm}, lambda: None)
    assert (messages[-1], hops[-1]) == (result.messages, result.hops)
    assert d_kvar[-1] == pytest.approx(result.check.mean_error_kvar, abs=1e-9)


def test_each_round_of_admm_costs_two_messages_a_line_and_one_hop():
    feeder, options = random_tree(12), {"stop": "never", "max_rounds": 30}
    messages, hops, _ = agents_costs(feeder, options, lambda: None)
    assert set(np.diff(messages[:-1])) == {2 * feeder.line_count}
    assert set(np.diff(hops[:-1])) == {1}


@pytest.mark.parametrize(
    ("d_kvar", "expected"), [([0, 0], 0), ([1, 0], 1), ([1, 0, 1, 0], 3), ([0, 0, 1], None)]
)
def test_a_dip_under_the_threshold_is_not_settling(d_kvar, expected):
    assert settling_round(np.array(d_kvar)) == expected
