"""A mistake in a user's algorithm ends the run with one message, and a healthy run goes on."""

import math
import re

import psutil
import pytest
from click.testing import CliRunner

import varmesh
from benchmarks.synthetic import random_tree
from examples.gradient import Gradient
from tests.support import DATA, MIXED_FAULTS, alive, plan_file, wait_until
from tests.varmesh import faulty_algorithms as faulty
from varmesh.cli import main

pytestmark = pytest.mark.timeout(60)

# 0 feeds 1, which feeds 2 and 3.
FEEDER = DATA / "inputs" / "three-buses.csv"
LINE = r"at faulty_algorithms\.py:\d+"
COMMON = {
    "NoSuchNeighbour": f"bus '2' in round 5: it raised IndexError {LINE}",
    "Deadlock": f"bus '0' waits {LINE} for Ask from bus '1', which waits .* Ask from bus '0'",
    "WrongKind": "at bus '1' in round 1: it waited for Ask from bus '0', which sent Tell",
    "NotANumber": "at bus '0', the substation, in round 1: its setpoint `q_kvar` is NaN",
    "NoStatus": "`solve` must return a Status, .* returned None",
}
OTHERS = [
    (
        faulty.LateDeadlock,
        "round 5, bus '1' waits .* for Ask from bus '2', which waits .* for Tell",
    ),
    (faulty.LeavesEarly, "for Ask from bus '2', which has ended as converged after 4 rounds"),
    (faulty.ExtraRound, "in round 12, bus '1' waits .* from bus '2', which has ended"),
    (faulty.Exits, "bus '2' in round 5: it raised SystemExit"),
    (faulty.Sleeps, f"bus '2' in round 5: it awaits {LINE} something that is not"),
    (faulty.sets("q_kvar", -math.inf), "bus '2' in round 5: its setpoint `q_kvar` is infinite"),
    (faulty.sets("q_kvar", None), "bus '2' in round 5: its setpoint `q_kvar` is None"),
    (faulty.sets("q_kvar", "5"), "bus '2' in round 5: its setpoint `q_kvar` is '5'"),
    (faulty.sets("curtailed_kw", math.nan), "bus '2' in round 5: .* `curtailed_kw` is NaN"),
    (faulty.UsesNan, r"`q_kvar` is NaN.* bus '2' in round 5: it sent NaN.* bus '1' in Ask\.x"),
    (faulty.sends(faulty.Tell(1.0)), "it waited for Ask from bus '2', which sent Tell"),
    (faulty.returns("converged"), "must return a Status, .* returned 'converged'"),
    (faulty.NotAsync, "must be written as `async def solve`"),
    (faulty.Generator, "must be written as `async def run_until`"),
    (faulty.BadStart, "it raised TypeError.*__init__"),
    (faulty.BadResiduals, "`residuals` must return two floats"),
    (faulty.BadMemory, "`remember` must return a tuple of floats"),
    (faulty.NoRounds, "`run_until` returns without ending a round"),
]
NETWORKS = {"clean": {}, "slow": {"delay_ms": 20}, "lossy": {"drop": 0.3}}


def error_of(algorithm, command=varmesh.run, **options):
    with pytest.raises((varmesh.InputError, IndexError)) as caught:
        command(FEEDER, algorithm=algorithm, **{"engine": "sim", **options})
    return " ".join([str(caught.value), *getattr(caught.value, "__notes__", ())])


def test_python_gets_the_users_own_exception_with_its_traceback():
    with pytest.raises(IndexError, match="failed at bus '2' in round 5") as caught:
        varmesh.run(FEEDER, algorithm=faulty.NoSuchNeighbour, engine="sim")
    assert caught.traceback[-1].name == "slip"


@pytest.mark.parametrize("network", NETWORKS)
def test_each_mistake_is_named_on_any_network(network):
    for algorithm, expected in [*((getattr(faulty, k), v) for k, v in COMMON.items()), *OTHERS]:
        assert re.search(expected, error_of(algorithm, **NETWORKS[network]))


@pytest.mark.parametrize("name", COMMON)
@pytest.mark.parametrize("command", ["run --engine sim", "track --engine sim", "study --jobs 1"])
def test_each_command_ends_with_that_one_message(tmp_path, name, command):
    flags = ("--algorithm", f"{faulty.__name__}:{name}", "--out", str(tmp_path))
    done = CliRunner().invoke(main, [*command.split(), str(FEEDER), *flags], catch_exceptions=False)
    (line,) = (line for line in done.output.strip().splitlines() if not line.startswith("round "))
    assert done.exit_code == 1 and re.match(f"Error: .*:{name} .*{COMMON[name]}", line)
    assert ("In the run with drop 0.0, seed 0" in line) == command.startswith("study")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Deadlock", {}),
        ("Deadlock", {"delay_ms": 20, "drop": 0.2, "workers": 2}),
        ("WrongKind", {"delay_ms": 20}),
        ("NotANumber", {}),
        ("NoSuchNeighbour", {"workers": 2}),
        ("NoStatus", {"workers": 1}),
    ],
)
def test_processes_give_the_same_message_and_end(name, options, capfd):
    before = set(psutil.Process().children(recursive=True))
    assert re.search(COMMON[name], error_of(getattr(faulty, name), engine="process", **options))
    wait_until(lambda: not any(map(alive, set(psutil.Process().children(True)) - before)), 5)
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        (faulty.sends(faulty.Unmarked(1.0)), "mark Unmarked with @wire"),
        (faulty.sends(faulty.Ask("1")), "not of the types that Ask declares"),
        (faulty.sends(faulty.Many((0.5,) * 1000)), "Many has 9,0.. bytes, and a frame holds"),
        (faulty.Floods, "sent bus '1' 301 messages without waiting"),
    ],
)
def test_a_message_that_no_link_can_carry_is_named(algorithm, expected):
    assert re.search(f"bus '2' in round 5: .*{expected}", error_of(algorithm, delay_ms=1))


def test_a_round_that_never_ends_is_named():
    assert "messages without ending a round" in error_of(faulty.EndlessRound)


def test_a_deadlock_at_the_global_barrier_is_named():
    assert "which waits at the global barrier" in error_of(faulty.ExtraRound, barrier="global")

    class OnlyBus2Counts(faulty.Healthy):
        async def solve(self):
            if self.bus.name == "2":
                await self.net.end_round()
            return varmesh.Status.CONVERGED

    text = error_of(OnlyBus2Counts, barrier="global")
    assert "bus '2' waits at the global barrier after round 1" in text


def test_steps_too_short_to_wait_in_do_not_hide_a_deadlock():
    profile = [{"time": step / 10, "load": 1, "pv": 1} for step in range(3)]
    assert "deadlock" in error_of(faulty.Deadlock, varmesh.track, profile=profile)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("barrier", ["neighbour", "global"])
def test_a_slow_lossy_run_with_crashes_is_no_deadlock(tmp_path, seed, barrier):
    tree = random_tree(6, seed=seed)
    names = [bus.name for bus in tree.buses]
    plan = plan_file(
        tmp_path,
        crash=[{"bus": names[2], "at_round": 3, "down_s": 5}],
        slow=[{"bus": names[4], "round_ms": 3000}],
    )
    faults = MIXED_FAULTS | {"delay_ms": 1500, "jitter_ms": 1400, "peer_timeout_s": 300}
    options = {"algorithm": Gradient, "engine": "sim", "barrier": barrier, "seed": seed, "tol": 0.1}
    result = varmesh.run(tree, faults=plan, **faults, **options)
    assert (result.verified, result.faults.restarts) == (True, 1)


@pytest.mark.parametrize("engine", ["sim", pytest.param("process", marks=pytest.mark.slow)])
def test_a_bus_that_takes_its_time_is_no_deadlock(engine):
    assert varmesh.run(FEEDER, algorithm=faulty.Dawdles, engine=engine).status == "converged"


def test_an_algorithm_may_find_its_own_divergence_and_leave_messages_unread():
    assert (
        varmesh.run(FEEDER, algorithm=faulty.NoticesDivergence, engine="sim").status == "diverged"
    )
    assert varmesh.run(
        FEEDER, algorithm=faulty.LeavesUnread, engine="sim", polish_after=20
    ).polished


def test_nan_in_a_message_is_a_mistake_only_if_the_solve_goes_wrong():
    assert varmesh.run(FEEDER, algorithm=faulty.SendsNan, engine="sim").status == "converged"
    assert "bus '2' in round 5: it sent NaN" in error_of(faulty.SendsNan, max_rounds=8)
