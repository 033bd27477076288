"""Rounds on arrays leave the same result as the agents' own."""

import json
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import varmesh
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from coordinator.results.result import to_json
from coordinator.runtime.arrays.forest import Forest
from coordinator.runtime.session import Session, open_engine

TREE = random_tree(12, seed=3)


@pytest.fixture
def array_rounds(monkeypatch):
    """Gains an entry for each round that is run on arrays."""
    rounds, run_round = [], Forest.run_round
    monkeypatch.setattr(Forest, "run_round", lambda *x: rounds.append(run_round(*x)))
    return rounds


def forest(sizes, seed, weight_kw):
    buses = []
    for number, size in enumerate(sizes):
        for bus in random_tree(size, seed + number).buses:
            parent = bus.parent and f"{number}-{bus.parent}"
            weight = weight_kw if parent and len(buses) % 3 == 0 else 0.0
            bus = bus if parent else replace(bus, v_set_pu=1.0)
            buses.append(
                replace(bus, name=f"{number}-{bus.name}", parent=parent, v_weight_kw=weight)
            )
    return varmesh.Feeder(tuple(buses))


def solved(feeder, **options):
    problem = pose_problem(feeder, {"engine": "sim", **options})
    with Session(problem, open_engine(problem)) as session:
        return session.solve(), list(session.round_log.rounds())


OPTIONS = st.tuples(
    st.sampled_from([{}, {"paper_settings": True}, {"rho_q": 3.0}, {"init": "nov-first"}]),
    st.sampled_from([{}, {"stop": "never"}, {"stop": "residuals"}, {"polish_after": 25}]),
    st.sampled_from([{}, {"q_price": 0.002}, {"max_inverters": 1}, {"algorithm": "admm-nov"}]),
    st.fixed_dictionaries({"v_min": st.floats(0.9, 0.99), "max_rounds": st.integers(30, 300)}),
).map(lambda parts: {key: x for part in parts for key, x in part.items()})


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.integers(2, 12), min_size=1, max_size=3), st.integers(0, 999), OPTIONS)
def test_bits_counts_and_history_are_the_agents_own(sizes, seed, options):
    feeder = forest(sizes, seed, 0.0 if seed % 3 or "algorithm" in options else 500.0)
    assert solved(feeder, **options) == solved(feeder, no_arrays=True, **options)


def test_warm_steps_of_a_track_are_the_agents_own_too(array_rounds):
    profile = [{"time": 60 * i, "load": load, "pv": 1} for i, load in enumerate((1, 0.7, 1.1))]
    options = {"engine": "sim", "model_error": 0.2, "feedback": True}
    results = [varmesh.track(TREE, profile, no_arrays=x, **options) for x in (False, True)]
    first, second = (json.loads(to_json(x)) | {"settings": 0, "seconds": 0} for x in results)
    assert first == second and array_rounds


@pytest.mark.parametrize(
    "options",
    [
        {"no_arrays": True},
        {"delay": 1},
        {"barrier": "global"},
        {"weight_change": ["3:5:100"]},
        {"faults": {"slow": [{"bus": "3", "round_ms": 1}]}},
        {"faults": {"lie": [{"bus": "3", "bias_kvar": 1}]}},
    ],
    ids=str,
)
def test_only_a_clean_network_runs_on_arrays(array_rounds, options):
    solved(TREE, stop="never", max_rounds=20, **options)
    assert not array_rounds
    solved(TREE, stop="never", max_rounds=20)
    assert len(array_rounds) == 20


def test_an_endless_run_can_be_interrupted(array_rounds):
    problem = pose_problem(TREE, {"engine": "sim", "stop": "never", "max_rounds": 10**9})
    with Session(problem, open_engine(problem), lambda: len(array_rounds) > 100) as session:
        solve = session.solve()
    assert (solve.status, solve.rounds) == ("interrupted", len(array_rounds))
    assert session.traffic.faults(0).frames > solve.rounds * (len(TREE) - 1)
