from dataclasses import replace

import pytest

from agents.feedback import Feedback
from coordinator.runtime.engines.sim import SimEngine
from protocol.control import Begin
from scenarios.errors import InputError
from scenarios.plant.model_error import with_longer_lines
from scenarios.powerflow import exact_flow, linear_flow
from tests.coordinator.experiments.track.steps import (
    CLOUD,
    EVENING,
    NOON,
    changed,
    extra_loss,
    fed_back,
)
from varmesh.api import run

ADMM = {"algorithm": "admm", "polish_after": "never"}
METHODS = pytest.mark.parametrize(
    "method", [{}, {"model": "distflow"}, ADMM], ids=["sweep", "distflow", "admm"]
)


@METHODS
@pytest.mark.parametrize("step", [NOON, EVENING], ids=["noon", "evening"])
def test_feedback_brings_the_real_grid_to_its_limits(feeder, method, step):
    result = fed_back(feeder, *[step] * 6, **method)
    assert (result.verified, result.exit_code, result.polished_steps) == (True, 0, 0)
    assert abs(result.series.limit_error_pu[5]) < 2e-5
    assert 0 < extra_loss(result, slice(5, 6)) < 0.01
    assert result.warnings == ()


def test_without_feedback_the_agents_are_verified_and_the_real_grid_is_told_apart(feeder):
    result = fed_back(feeder, NOON, NOON, feedback=False, model="distflow")
    assert (result.verified, result.exit_code, result.limits_held) == (True, 0, False)
    assert min(result.series.limit_error_pu) > 0.003
    assert "On the plant the limits were broken in 2 of 2 steps" in result.message
    assert result.setpoints_kvar["e"][0] == pytest.approx(
        fed_back(feeder, NOON, feedback=False, model="distflow", model_error=None).setpoints_kvar[
            "e"
        ][0]
    )


def test_every_controller_is_scored_on_the_plant_whose_optimum_is_central(feeder):
    plant = with_longer_lines(feeder, 0.3, seed=0)
    result = fed_back(feeder, (1, 1))
    idle, best = exact_flow(plant, [0] * 7), run(plant, model="distflow", engine="sim")
    assert result.controllers["none"].series.loss_kw == pytest.approx([idle.loss_kw])
    assert result.controllers["central"].series.loss_kw == pytest.approx([best.loss_kw])
    readings = result.worst_step.readings
    assert readings.measured_v_pu == pytest.approx(idle.v_pu)
    assert readings.modelled_v_pu == pytest.approx(linear_flow(feeder, [0] * 7).v_pu)
    assert result.series.watched_bus == ("e",)
    assert result.series.measured_v_pu == pytest.approx([idle.v_pu[5]])


def test_on_an_exact_plant_linear_admm_comes_to_hold_the_true_limits(feeder):
    plain = fed_back(feeder, EVENING, model_error=None, feedback=False, **ADMM)
    result = fed_back(feeder, *[EVENING] * 3, model_error=None, **ADMM)
    assert plain.controllers["admm"].worst_excess_pu > 0.002
    assert abs(result.series.limit_error_pu[2]) < 2e-5


def test_an_exact_model_is_left_as_it_is_with_taps_and_shunts_too(feeder):
    awkward = changed(
        feeder,
        station={"v_set_pu": 1.02},
        b={"tap": 1.015, "p_no_load_kw": 2.0},
        d={"q_shunt_kvar": -15.0, "p_shunt_kw": 6.0},
    )
    exact = {"model": "distflow", "model_error": None}
    result = fed_back(awkward, NOON, EVENING, **exact)
    plain = fed_back(awkward, NOON, EVENING, feedback=False, **exact)
    assert result.series.limit_error_pu == pytest.approx([0, 0], abs=1e-6)
    assert result.setpoints_kvar["e"] == pytest.approx(plain.setpoints_kvar["e"], abs=1e-3)


@pytest.mark.parametrize(
    "real",
    [
        {"side": {"p_load_kw": 60.0}, "e": {"q_load_kvar": 16.0}},
        {"station": {"v_set_pu": 0.97}},
        {"c": {"r_ohm": 10.0, "x_ohm": 12.0}},
        {name: {"r_ohm": 4.5, "x_ohm": 5.0} for name in "abcde"},
    ],
    ids=["unmetered loads", "substation", "one long line", "shorter lines"],
)
def test_it_mends_other_errors_of_the_record(feeder, real):
    result = fed_back(
        feeder, *[EVENING] * 6, plant=changed(feeder, **real), model_error=None, v_min=0.97
    )
    assert abs(result.series.limit_error_pu[5]) < 2e-4
    assert (result.verified, result.warnings) == (True, ())


def test_it_works_with_curtailment(feeder):
    result = fed_back(feeder, *[(0.1, 1.32)] * 5, curtail=True, v_max=1.02)
    assert result.verified
    assert abs(result.series.limit_error_pu[4]) < 2e-4
    kw = [result.controllers[name].series.curtailed_kw[4] for name in ("sweep", "central")]
    assert 1 < kw[0] == pytest.approx(kw[1], rel=0.05)


def test_noise_is_filtered(feeder):
    result = fed_back(feeder, *[NOON] * 25, noise=0.001)
    errors_pu, measured_pu = result.series.limit_error_pu[5:], result.series.measured_v_pu[5:]
    assert result.verified
    assert max(map(abs, errors_pu)) < 0.001
    assert max(errors_pu) - min(errors_pu) < (max(measured_pu) - min(measured_pu)) / 3
    assert extra_loss(result) < 0.03


@pytest.mark.parametrize("method", [{}, ADMM], ids=["sweep", "admm"])
def test_nothing_winds_up_while_the_limits_cannot_be_met(feeder, method):
    brief, long = (
        fed_back(feeder, EVENING, *[(3.2, 0)] * count, *[EVENING] * 3, v_min=0.98, **method)
        for count in (2, 10)
    )
    assert (long.exit_code, long.infeasible_steps) == (3, 10)
    assert long.series.limit_error_pu[-3:] == pytest.approx(
        brief.series.limit_error_pu[-3:], abs=5e-4
    )
    assert long.series.rounds[-3] <= 1.2 * brief.series.rounds[-3]
    assert abs(long.series.limit_error_pu[-1]) < 2e-4


def test_admm_meets_a_part_of_a_correction_that_it_cannot_meet(feeder):
    result, plain = (
        fed_back(feeder, (2.3, 0), v_min=0.98, feedback=feedback, **ADMM)
        for feedback in (True, False)
    )
    assert (result.series.status, result.exit_code) == (("infeasible",), 3)
    assert 0 < result.series.limit_error_pu[0] < 0.7 * plain.series.limit_error_pu[0]
    assert "meet a part of their correction" in result.message


def test_processes_and_a_faulty_network_change_no_setpoint(feeder):
    options = {"model": "distflow", "noise": 0.001}
    clean = fed_back(feeder, NOON, CLOUD, NOON, **options).setpoints_kvar
    for more in {"engine": "process"}, {"delay": 5, "drop": 0.1, "corrupt": 0.05}:
        assert fed_back(feeder, NOON, CLOUD, NOON, **options | more).setpoints_kvar == clean


def test_an_agent_that_restarts_knows_the_setpoint_in_force(feeder):
    plan = {"crash": [{"bus": "e", "at_s": 180.02, "down_s": 1}]}
    result = fed_back(feeder, *[NOON] * 5, faults=plan, delay=5)
    assert (result.faults.restarts, result.verified) == (1, True)
    assert result.series.limit_error_pu[3:] == pytest.approx([0, 0], abs=2e-5)


def test_no_agent_receives_anything_of_the_plant_but_its_own_measurements(feeder, monkeypatch):
    """All that reaches an agent from outside is its spec and the engine's commands."""
    specs, commands = [], []
    start, send = SimEngine.__init__, SimEngine.send
    monkeypatch.setattr(
        SimEngine, "__init__", lambda *given: specs.append(given[1]) or start(*given)
    )
    monkeypatch.setattr(
        SimEngine, "send", lambda self, new: commands.extend(new := list(new)) or send(self, new)
    )
    fed_back(feeder, (1, 1), model_error=None)
    commands.clear()
    plant = with_longer_lines(changed(feeder, side={"p_load_kw": 50.0}), 0.5, seed=3)
    result = fed_back(feeder, (1, 1), (1, 1), plant=plant, model_error=None)

    assert specs[1]._replace(run_id=0) == specs[0]._replace(run_id=0)
    assert [type(each) for each in commands] == [Begin] * 14
    applied_kvar = [result.setpoints_kvar.get(bus.name, [0])[0] for bus in feeder.buses]
    for bus_id, step, bus in commands:
        held_kvar = applied_kvar if step else [0] * 7
        flow, parent_id = exact_flow(plant, held_kvar), max(feeder.parent_ids[bus_id], 0)
        own_line = flow.p_kw[bus_id], flow.q_kvar[bus_id], flow.v_pu[bus_id], flow.v_pu[parent_id]
        on_record = feeder.local_data[bus_id]
        assert bus.measured[:4] == own_line
        onward = tuple((flow.p_kw[i], flow.q_kvar[i]) for i in feeder.child_ids[bus_id])
        assert [(each.v_pu, each.onward) for each in bus.measured.phases] == [(own_line[2], onward)]
        assert bus == on_record._replace(measured=bus.measured, held_kvar=held_kvar[bus_id])


def test_the_check_is_of_the_corrected_problem(feeder, monkeypatch):
    solve_with = Feedback._solve_with
    monkeypatch.setattr(Feedback, "_solve_with", lambda *given: solve_with(*given[:-1], 0.0))
    result = fed_back(feeder, NOON, model="distflow")
    assert (result.verified, result.exit_code) == (False, 1)


def test_a_model_that_collapses_where_the_grid_does_not_ends_the_step(feeder):
    plant = feeder.with_buses(
        replace(b, r_ohm=b.r_ohm / 4, x_ohm=b.x_ohm / 4) for b in feeder.buses
    )
    result = fed_back(feeder, (6, 0), NOON, plant=plant, model_error=None, model="distflow")
    assert result.series.modelled_v_pu[0] is None
    assert (result.late_steps, result.series.verified[1]) == (0, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "admm-nov"}, "which admm-nov ignores"),
        ({"algorithm": "local"}, "which local ignores"),
        ({"model_error": -1.5}, "model_error must be at least -1"),
        ({"noise": -0.001}, "noise must be at least 0"),
        ({"noise": float("nan")}, "noise must be a finite number"),
        ({"fallback": "local"}, "must be one of volt-var"),
        ({"plant": "no-such.csv"}, "no-such.csv: no such file"),
        ({"plant": 3}, "a source is"),
    ],
)
def test_bad_options_are_refused(feeder, options, message):
    with pytest.raises(InputError, match=message):
        fed_back(feeder, NOON, **options)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["case6", "case7"])
def test_the_papers_hard_cases_settle_on_their_limits(case):
    result = fed_back(case, *[(1, 1)] * 6, seed=11)
    assert result.verified
    assert abs(result.series.limit_error_pu[5]) < 2e-4
    assert extra_loss(result, slice(5, 6)) < 0.01
    assert fed_back(case, (1, 1), seed=11, feedback=False).series.limit_error_pu[0] > 0.002
