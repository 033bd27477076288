"""Whole runs in virtual time on bad networks."""

from random import Random

import pytest

import varmesh
from benchmarks.schedules import KINDS, play, random_schedule
from benchmarks.synthetic import random_tree
from tests.coordinator.verify.feeders import chain
from tests.support import BARAN_WU, MIXED_FAULTS, ROOT, plan_file

EXAMPLES = ROOT / "examples"
TREE = random_tree(12, seed=3)


def simulate(source=TREE, **options):
    return varmesh.run(source, engine="sim", **options)


@pytest.mark.parametrize(
    ("source", "algorithm"),
    [
        (BARAN_WU, "admm"),
        (BARAN_WU, "sweep"),
        pytest.param("case3", "admm", marks=pytest.mark.slow),
    ],
)
def test_message_faults_change_no_bit_of_the_answer(source, algorithm):
    clean = simulate(source, algorithm=algorithm)
    faulty = simulate(source, algorithm=algorithm, **MIXED_FAULTS)
    assert faulty.verified
    assert faulty.setpoints_kvar == clean.setpoints_kvar
    assert (faulty.rounds, faulty.messages, faulty.hops) == (
        clean.rounds,
        clean.messages,
        clean.hops,
    )
    counts = faulty.faults
    assert counts.dropped / counts.frames == pytest.approx(0.3, rel=0.1)
    assert counts.duplicated / (counts.frames - counts.dropped) == pytest.approx(0.05, rel=0.35)
    assert counts.corrupted / (counts.frames - counts.dropped) == pytest.approx(0.02, rel=0.5)
    assert counts.retransmitted > 0


def test_the_seed_replays_a_run():
    first, again, other = (simulate(seed=seed, **MIXED_FAULTS) for seed in (1, 1, 2))
    assert (first.faults, first.seconds.virtual) == (again.faults, again.seconds.virtual)
    assert first.faults != other.faults


def test_virtual_time_is_the_longest_causal_chain_of_delays():
    result = simulate(algorithm="sweep", delay_ms=10)
    assert result.seconds.virtual == pytest.approx(result.hops * 0.01)
    assert result.faults.retransmitted == 0


def test_a_fault_can_hit_one_direction_alone(tmp_path):
    plan = plan_file(tmp_path, link=[{"from": 5, "to": 6, "drop": 0.5}])
    result = simulate(BARAN_WU, algorithm="sweep", faults=plan)
    assert result.verified
    assert [(link.sender, link.receiver) for link in result.links if link.dropped] == [("5", "6")]


def test_a_partition_holds_the_run_until_it_heals(tmp_path):
    result = simulate(faults=plan_file(tmp_path, partition=[{"bus": "4", "end_s": 7}]))
    assert result.setpoints_kvar == simulate().setpoints_kvar
    assert 7 < result.seconds.virtual < 10


def test_a_slow_agent_sets_the_pace(tmp_path):
    plan = plan_file(tmp_path, slow=[{"bus": "4", "round_ms": 30}])
    result = simulate(faults=plan)
    assert result.verified
    rounds_alone = simulate(faults=plan, stop="never", max_rounds=result.rounds)
    assert rounds_alone.seconds.virtual == pytest.approx(result.rounds * 0.03)
    # It is as slow in each trip of the stopping test.
    assert result.seconds.virtual > rounds_alone.seconds.virtual + 0.059


@pytest.mark.parametrize("algorithm", ["admm", "sweep", "admm-async"])
@pytest.mark.parametrize("bus", ["0", "1", "11"])
def test_a_crashed_agent_rejoins(tmp_path, algorithm, bus):
    plan = plan_file(tmp_path, crash=[{"bus": bus, "at_s": 0.1, "down_s": 2}])
    result = simulate(algorithm=algorithm, delay_ms=10, faults=plan)
    assert (result.verified, result.faults.restarts) == (True, 1)


def test_the_global_barrier_forgets_an_arrival_from_before_a_crash(tmp_path):
    # The substation ends a round and dies with its only witness, so no new attempt begins.
    plan = plan_file(
        tmp_path,
        link=[{"from": "0", "to": "1", "delay_ms": 50}, {"from": "2", "to": "3", "delay_ms": 50}],
        partition=[{"from": "1", "to": "2", "end_s": 0.1}],
        crash=[{"bus": bus, "at_s": 0.001, "down_s": 0.2} for bus in "01"],
    )
    feeder = chain(*[{"q_load_kvar": 1.0, "s_inverter_kva": 2.0}] * 3)
    assert simulate(feeder, algorithm="sweep", barrier="global", faults=plan).verified


def test_an_agent_that_stays_away_is_named_and_the_rest_fall_back(tmp_path):
    plan = plan_file(tmp_path, crash=[{"bus": "4", "at_s": 0.1}])
    result = simulate(delay_ms=10, faults=plan, peer_timeout_s=5)
    assert (result.status, result.lost_bus, result.exit_code) == ("agent_lost", "4", 1)
    assert 5 <= result.seconds.virtual < 6.5
    assert result.setpoints_kvar == simulate(algorithm="local").setpoints_kvar


@pytest.mark.parametrize("fault", ["drop", "corrupt"])
def test_a_dead_network_ends_with_a_message(fault):
    result = simulate(**{fault: 1})
    assert result.status == "agent_lost"
    assert "no message from it reached" in result.message


@pytest.mark.parametrize("algorithm", ["admm", "sweep"])
def test_false_beliefs_fail_the_check(tmp_path, algorithm):
    plan = plan_file(tmp_path, lie=[{"bus": "7", "bias_kvar": 100}])
    result = simulate(BARAN_WU, algorithm=algorithm, faults=plan, max_rounds=300)
    assert not result.check.passed
    assert result.exit_code == 1


@pytest.mark.parametrize("plan", sorted(EXAMPLES.glob("faults/*.toml")), ids=lambda path: path.stem)
def test_the_example_plans_run(plan):
    assert simulate(BARAN_WU, algorithm="sweep", faults=plan).verified


def pytest_generate_tests(metafunc):
    if "schedule_seed" in metafunc.fixturenames:
        count = metafunc.config.getoption("--schedules")
        metafunc.parametrize("schedule_seed", range(count))


def test_a_random_fault_schedule_ends_verified_or_names_a_lost_agent(tmp_path, schedule_seed):
    rng = Random(schedule_seed)
    feeder = random_tree(rng.randint(2, 10), schedule_seed)
    plan, heals = random_schedule(rng, list(feeder.ids))
    algorithm = rng.choice(["admm", "sweep", "admm-async"])
    barrier = rng.choice(["neighbour", "neighbour" if algorithm == "admm-async" else "global"])
    faults = plan_file(tmp_path, **plan)
    result = simulate(
        feeder, algorithm=algorithm, barrier=barrier, seed=schedule_seed, faults=faults
    )
    assert result.verified or (not heals and result.status == "agent_lost"), result.message
    assert all(abs(bus.q_kvar) <= bus.headroom_kvar for bus in result.buses)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_random_schedules_give_no_hang_and_no_false_success(kind):
    endings = [play(kind, seed) for seed in range(10)]
    assert not [ending for ending in endings if ending.startswith("WRONG")]
    assert endings.count("verified") + endings.count("completed and recovered") > 5
