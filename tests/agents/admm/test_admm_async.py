import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import astuple

import varmesh
from agents.algorithms.admm.asynchronous import absorb, reflect
from agents.algorithms.admm.edge import Edge
from agents.algorithms.admm.rounds import Belief, average, update_multipliers
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from coordinator.runtime.session import Session, open_engine
from tests.support import BARAN_WU, plan_file

beliefs = st.builds(Belief, st.floats(-100, 100), st.floats(-1, 1))


@pytest.mark.parametrize(
    "source", [BARAN_WU, *(pytest.param(f"case{n}", marks=pytest.mark.slow) for n in range(1, 6))]
)
def test_it_verifies_when_a_fifth_of_the_frames_are_lost(source):
    result = varmesh.run(source, algorithm="admm-async", engine="sim", drop=0.2)
    assert result.verified
    assert result.faults.dropped / result.faults.frames == pytest.approx(0.2, rel=0.1)


@settings(derandomize=True, deadline=None)
@given(beliefs, beliefs, beliefs, beliefs, st.floats(0.1, 1.9))
def test_an_offer_that_is_in_time_gives_the_target_of_admm(shared, dual, own, theirs, relaxation):
    in_step, free = (
        Edge(*astuple(shared), 1.0, 1.0, *astuple(dual)),
        Edge(*astuple(shared), 1.0, 1.0, *astuple(dual)),
    )
    other_end = Edge(*astuple(shared), 1.0, 1.0, -dual.q_kvar, -dual.u)
    average(in_step, own, theirs, relaxation)
    update_multipliers(in_step, own, theirs, relaxation)
    reflect(free, own, 1)
    absorb(free, reflect(other_end, theirs, 1), relaxation)
    expected, targets = ((e.q_kvar - e.dual_kvar, e.u - e.dual_u) for e in (in_step, free))
    assert targets == pytest.approx(expected, abs=1e-9)


def test_no_agent_runs_further_ahead_than_the_staleness_bound(tmp_path):
    feeder = random_tree(6, seed=1)
    plan = plan_file(tmp_path, slow=[{"bus": "3", "round_ms": 50}])
    options = {"algorithm": "admm-async", "engine": "sim", "staleness": 3, "faults": plan}
    problem, leads = pose_problem(feeder, options), []

    def note_leads(session):
        rounds = [agent.net.round for agent in session.engine._host.agents.values()]
        leads.extend(abs(rounds[i] - rounds[feeder.parent_ids[i]]) for i in range(1, len(feeder)))

    with Session(problem, open_engine(problem), on_poll=note_leads) as session:
        poll = session.engine.poll
        session.engine.poll = lambda _: poll(session.engine.now_s + 0.001)
        assert session.solve().status == "converged"
    # A bus ends a round before it waits.
    assert 3 <= max(leads) <= 3 + 1
