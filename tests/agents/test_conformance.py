"""What every registered algorithm must do, and the example in the manual with them."""

import subprocess
import sys

import pytest
from click.testing import CliRunner

import varmesh
from agents.algorithm import Algorithm
from agents.algorithms import ALGORITHMS, adopt_algorithm, load_algorithm
from coordinator.config.settings import applies_to
from tests.support import BARAN_WU, MIXED_FAULTS
from varmesh import Bus, Feeder
from varmesh.cli import main

REGISTERED = [name for name in ALGORITHMS if issubclass(load_algorithm(name), Algorithm)]
EXAMPLE = "examples.gradient:Gradient"


@pytest.fixture(params=[*REGISTERED, EXAMPLE])
def algorithm(request):
    return adopt_algorithm(request.param)


def those(wanted):
    return pytest.mark.parametrize(
        "name", [name for name in REGISTERED if wanted(load_algorithm(name))]
    )


def bus(name, parent="s", r_ohm=1.0, x_ohm=1.0, kw=50.0, kvar=20.0, kva=30.0, **others):
    return Bus(
        name, parent, r_ohm, x_ohm, p_load_kw=kw, q_load_kvar=kvar, s_inverter_kva=kva, **others
    )


def feeder(*buses, **substation):
    return Feeder((Bus("s", v_nom_kv=10.0, **substation), *buses))


# The optimum has inverters at their bounds and between them.
TREE = feeder(
    bus("a", kva=90),
    bus("b", "a", r_ohm=2, kva=0),
    bus("c", "b", kvar=45, p_pv_kw=18),
    bus("d", "a", x_ohm=3, kvar=-40),
    bus("e", "d", kvar=10),
)
# One inverter only absorbs, one only injects, and one cannot even rest.
ONE_SIDED = feeder(
    bus("a", kva=90, q_max_kvar=0.0),
    bus("b", "a", kvar=-40, q_min_kvar=0.0),
    bus("c", "a", kvar=2, q_min_kvar=12.0, q_max_kvar=20.0),
    bus("d", "c", kvar=25, q_min_kvar=-5.0),
)
# The least loss leaves the far end at 0.946 pu, and the inverters can lift it to 0.963.
SAGGING = feeder(
    bus("a", r_ohm=5, x_ohm=5, kw=350, kva=150), bus("b", "a", r_ohm=5, x_ohm=5, kw=350, kva=150)
)
AWKWARD = {
    "an idle substation": feeder(bus("a"), Bus("t", v_nom_kv=4.0, v_set_pu=1.0), v_set_pu=1.0),
    "one line": feeder(bus("a")),
    "no inverter": feeder(bus("a", kva=0), bus("b", "a", kva=0)),
    "no headroom": feeder(bus("a", p_pv_kw=30), bus("b", "a")),
    "no load": feeder(bus("a", kw=0, kvar=0), bus("b", "a", kw=0, kvar=0)),
    "export": feeder(bus("a", kw=0, p_pv_kw=25), bus("b", "a", kw=0, kvar=-25, p_pv_kw=20)),
    "a switch": feeder(bus("a"), bus("b", "a", r_ohm=0, x_ohm=0, kvar=35), bus("c", "b")),
    "no resistance": feeder(bus("a", r_ohm=0), bus("b", "a", kvar=35)),
    "no reactance": feeder(bus("a", x_ohm=0), bus("b", "a", x_ohm=0, kvar=35)),
    "uneven lines": feeder(bus("a", r_ohm=5), bus("b", "a", r_ohm=0.05, kvar=35), bus("c", "b")),
    "a star": feeder(bus("hub", kva=0), *(bus(str(i), "hub", kvar=8 * i) for i in range(8))),
    "two substations": feeder(
        bus("a"), Bus("t", v_nom_kv=4.0, v_set_pu=1.01), bus("b", "t", kvar=35), v_set_pu=1.0
    ),
    "a transformer and a capacitor": feeder(
        bus("a", q_shunt_kvar=-30),
        bus("b", "a", r_ohm=0.002, x_ohm=0.008, kvar=35, v_nom_kv=0.4, tap=0.99, p_no_load_kw=1),
        v_set_pu=1.02,
    ),
}


def simulate(source, algorithm, **options):
    return varmesh.run(source, algorithm=algorithm, engine="sim", **options)


def assert_solved(result, algorithm):
    assert (result.status, result.exit_code) == ("converged", 0), result.message
    assert result.verified or not load_algorithm(algorithm).optimises


def assert_agrees_with_a_clean_simulation(result, algorithm):
    assert_solved(result, algorithm)
    if load_algorithm(algorithm).synchronous:
        clean = simulate(TREE, algorithm)
        assert (result.setpoints_kvar, result.rounds) == (clean.setpoints_kvar, clean.rounds)


@pytest.mark.parametrize("name", REGISTERED)
def test_processes_agree_with_the_simulation(name):
    result = varmesh.run(TREE, algorithm=name, engine="process")
    assert len({bus.pid for bus in result.buses}) == len(TREE)
    assert_agrees_with_a_clean_simulation(result, name)


def test_message_faults_do_not_change_the_answer(algorithm):
    result = simulate(TREE, algorithm, **MIXED_FAULTS)
    assert result.faults.dropped or not result.messages
    assert_agrees_with_a_clean_simulation(result, algorithm)


@pytest.mark.parametrize("source", [TREE, ONE_SIDED], ids=["either way", "one-sided"])
def test_setpoints_stay_within_their_range_in_every_round(algorithm, source, monkeypatch):
    """As the algorithm gives them, before the agent cuts them to size."""
    kind, asked = load_algorithm(algorithm), []
    produce = kind.setpoint_kvar.fget

    def spy(self):
        asked.append((self.bus.q_range_kvar, produce(self)))
        return asked[-1][1]

    monkeypatch.setattr("agents.runtime.agent.next_sampled_round", lambda sampled, _: sampled + 1)
    monkeypatch.setattr(kind, "setpoint_kvar", property(spy))
    result = simulate(source, algorithm)
    assert_solved(result, algorithm)
    assert len(asked) >= len(source) * max(result.rounds, 1)
    assert all(low - 1e-9 <= q_kvar <= high + 1e-9 for (low, high), q_kvar in asked)


@pytest.mark.parametrize("oddity", AWKWARD)
def test_awkward_feeders_are_solved(algorithm, oddity):
    assert_solved(simulate(AWKWARD[oddity], algorithm), algorithm)


@those(lambda kind: kind.optimises)
def test_the_round_limit_is_kept(name):
    result = simulate(TREE, name, max_rounds=1)
    assert (result.status, result.rounds, result.exit_code) == ("round_limit", 1, 1)


@those(lambda kind: kind.optimises and kind.holds_limits)
def test_a_binding_limit_is_held_and_an_impossible_one_refused(name):
    held = simulate(SAGGING, name)
    assert_solved(held, name)
    assert varmesh.flow(SAGGING).v_min_pu < 0.945 < held.v_min_pu
    assert simulate(SAGGING, name, v_min=0.99).exit_code == 3


@those(lambda kind: not kind.holds_limits)
def test_the_summary_says_when_an_answer_ignores_a_limit(name):
    assert not simulate(TREE, name).warnings
    arguments = ["run", str(BARAN_WU), "--algorithm", name, "--engine", "sim"]
    summary = CliRunner().invoke(main, arguments).stdout
    assert "converged, verified" in summary
    assert "The exact voltage is outside its limits" in summary
    assert f"{name} ignores voltage limits" in summary


@pytest.mark.parametrize("name", [name for name in REGISTERED if applies_to("alpha", name)])
@pytest.mark.parametrize("alpha", [3, 100, 1e15])
def test_too_long_a_step_ends_as_diverged(name, alpha):
    result = simulate(TREE, name, alpha=alpha)
    assert (result.status, result.verified, result.exit_code) == ("diverged", False, 1)
    assert "--alpha" in result.message
    assert result.rounds < 1000


@pytest.mark.parametrize("name", REGISTERED)
def test_an_agent_loads_no_array_library(name):
    script = (
        "import sys, agents.runtime.worker, agents.algorithms as registry;"
        f"registry.load_algorithm({name!r}); print(*sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    loaded = set(printed.split())
    assert ALGORITHMS[name].partition(":")[0] in loaded
    assert not loaded & {"numpy", "scipy", "cvxpy"}
