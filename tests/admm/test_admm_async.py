import pytest

import varmesh
from coordinator.problem import pose_problem
from coordinator.session import Session, open_engine
from scenarios.synthetic import random_tree
from tests.support import BARAN_WU, plan_file


def simulate(source, algorithm="admm-async", **options):
    return varmesh.run(source, algorithm=algorithm, engine="sim", **options)


@pytest.mark.parametrize(
    "source", [BARAN_WU, *(pytest.param(f"case{n}", marks=pytest.mark.slow) for n in range(1, 6))]
)
def test_it_verifies_when_a_fifth_of_the_frames_are_lost(source):
    result = simulate(source, drop=0.2)
    assert result.verified
    assert result.faults.dropped / result.faults.frames == pytest.approx(0.2, rel=0.1)


def test_it_takes_the_steps_of_admm_when_every_offer_is_in_time():
    free, in_step = simulate(BARAN_WU, delay_ms=1, period_ms=2), simulate(BARAN_WU, "admm")
    assert free.rounds == in_step.rounds
    assert free.setpoints_kvar == pytest.approx(in_step.setpoints_kvar, abs=1e-6)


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
