import math
from dataclasses import replace
from itertools import accumulate

import pytest

from agents.algorithms.admm import schedule
from agents.algorithms.sweep import Sweep
from coordinator.runtime.traffic import Traffic
from coordinator.verify import balanced
from protocol.control import Counts, LinkCounts
from protocol.setpoints import Setpoints
from scenarios.errors import InputError
from scenarios.powerflow import exact_flow
from scenarios.profiles import read_profile
from varmesh.api import track

SWEEP = {"algorithm": "sweep", "model": "distflow", "engine": "sim"}
CLOUD = "time,load,pv\n0,0.5,1\n60,0.5,0.3\n90,0.6,0.9\n210,0.5,1.05\n"
EVENING = "time,load,pv\n0,1.6,0\n"
DURATIONS_S = (60, 30, 120, 120)


def tracked(feeder, profile, **options):
    """The result, and the agents' setpoints after each step."""
    seen = []
    result = track(feeder, profile, on_progress=seen.append, **SWEEP | options)
    return result, [progress.snapshots[result.algorithm].q_kvar for progress in seen]


def test_sweep_follows_the_optimum_and_holds_the_limits(feeder, write):
    result = track(feeder, write(CLOUD), **SWEEP)
    sweep, central = result.controllers["sweep"], result.controllers["central"]
    assert (result.status, result.exit_code, result.verified) == ("completed", 0, True)
    assert list(result.shown_controllers) == ["none", "local", "volt-var", "sweep", "central"]
    assert sweep.loss_kwh == pytest.approx(central.loss_kwh, rel=1e-4)
    assert sweep.v_max_pu == pytest.approx(1.05, abs=1e-5)
    assert (sweep.outside_steps, sweep.late_steps, result.verified_steps) == (0, 0, 4)
    # One message up and one down each of six lines, in every round trip.
    assert result.series.messages == tuple(12 * rounds for rounds in result.series.rounds)
    assert sweep.messages == sum(result.series.messages)


def test_totals_weigh_each_step_by_its_length(feeder, write):
    path = write(CLOUD)
    result, profile = track(feeder, path, **SWEEP), read_profile(path, feeder)
    flows = [exact_flow(profile.feeder_at(at_s), [0.0] * 7) for at_s in profile.times_s]
    idle = result.controllers["none"]
    energy_kws = sum(flow.loss_kw * s for flow, s in zip(flows, DURATIONS_S, strict=True))
    assert idle.loss_kwh == pytest.approx(energy_kws / 3600)
    assert (idle.outside_s, idle.avoidable_steps, idle.reactive_kvarh) == (60 + 120, 2, 0)
    assert idle.worst_excess_pu == pytest.approx(flows[3].v_max_pu - 1.05)
    assert result.worst_step.step == 3
    assert result.worst_step.controllers["none"].v_pu == pytest.approx(flows[3].v_pu)


def test_a_warm_step_takes_few_round_trips(feeder):
    result = track(feeder, hours="11:30-12", **SWEEP)
    assert result.verified
    assert result.median_warm_rounds <= 6 < result.series.rounds[0]


def test_a_late_agent_keeps_its_last_setpoint_within_its_new_headroom(feeder, write):
    # The second step is too short for one round trip, and its sun leaves 8 kvar of headroom.
    pv = math.sqrt(80**2 - 8**2) / 60
    path = write(f"time,load,pv\n0,0.5,1\n60,2,{pv}\n60.05,0.5,1\n120,0.5,1\n")
    result, setpoints = tracked(feeder, path, delay=20)
    assert result.series.status == ("converged", "late", "converged", "converged")
    assert (result.late_steps, result.verified_steps, result.exit_code) == (1, 3, 1)
    assert min(setpoints[0]) < -8
    assert setpoints[1] == pytest.approx([max(-8, min(8, q)) for q in setpoints[0]])
    assert result.series.decision_s[0] == pytest.approx(result.series.rounds[0] * 10 * 0.02)
    assert result.outside_while_deciding_s >= result.series.decision_s[0]


@pytest.mark.parametrize("limit", [{"delay": 740}, {"max_rounds": 8}], ids=["time", "rounds"])
def test_a_late_step_hands_its_progress_to_the_next(feeder, limit):
    # Either way a step has eight round trips, which are too few for a cold start.
    result = track(feeder, hours="11:30-11:32", **SWEEP | limit)
    assert (result.series.late, result.series.verified) == ((True, False), (False, True))


def test_agents_that_never_finish_do_no_better_than_no_control(feeder, write):
    result = track(feeder, write(CLOUD), max_rounds=1, **SWEEP)
    assert result.late_steps == 4
    assert "4 used up --max-rounds" in result.message
    assert result.controllers["sweep"].series == result.controllers["none"].series


def test_faults_cost_time_but_change_no_setpoint(feeder, write):
    _, clean = tracked(feeder, write(CLOUD))
    result, faulty = tracked(feeder, write(CLOUD), delay=5, drop=0.1, corrupt=0.05)
    assert faulty == clean
    assert result.faults.dropped == sum(link.dropped for link in result.links) > 0


def test_living_processes_give_the_same_setpoints_as_the_simulation(feeder, write):
    result, setpoints = tracked(feeder, write(CLOUD), engine="process")
    assert setpoints == tracked(feeder, write(CLOUD))[1]
    assert (result.verified, result.faults.restarts) == (True, 0)


def test_an_infeasible_step_breaks_the_limits_least(feeder, write):
    result = track(feeder, write("time,load,pv\n0,0.5,1\n60,0.1,1.32\n120,0.5,1\n"), **SWEEP)
    excess_pu = {name: each.series.excess_pu[1] for name, each in result.controllers.items()}
    assert result.series.feasible == (True, False, True)
    assert (result.exit_code, result.late_steps, result.verified_steps) == (3, 0, 2)
    assert 0 < excess_pu["sweep"] == pytest.approx(excess_pu["central"], abs=1e-5)
    assert excess_pu["sweep"] < excess_pu["none"]
    assert result.controllers["sweep"].avoidable_steps == 0


def test_a_collapse_is_reported_and_the_day_goes_on(feeder, write):
    result = track(feeder, write("time,load,pv\n0,1,1\n60,5,0\n120,40,0\n180,1,1\n"), **SWEEP)
    collapsed = {name: each.collapsed_steps for name, each in result.controllers.items()}
    assert (collapsed["none"], collapsed["volt-var"], collapsed["sweep"]) == (2, 1, 1)
    assert result.controllers["none"].outside_steps >= 2
    assert result.series.verified == (True, False, False, True)
    assert result.exit_code == 3
    assert any("collapses under none in 2 steps" in warning for warning in result.warnings)


def test_wrong_setpoints_fail_the_check(feeder, write, monkeypatch):
    solve = Sweep.solve

    async def off_by_one(self):
        status = await solve(self)
        self.q_kvar += 1.0
        return status

    monkeypatch.setattr(Sweep, "solve", off_by_one)
    result = track(feeder, write(CLOUD), **SWEEP)
    assert (result.exit_code, result.verified_steps, result.late_steps) == (1, 0, 0)
    assert "The check failed in 4 of 4 steps" in result.message


def test_the_central_optimum_does_not_steer_the_agents(feeder, write, monkeypatch):
    _, honest = tracked(feeder, write(CLOUD))
    solve, idle = balanced.solve_problem, Setpoints((0.0,) * 7)
    monkeypatch.setattr(balanced, "solve_problem", lambda *x: replace(solve(*x), setpoints=idle))
    result, setpoints = tracked(feeder, write(CLOUD))
    assert setpoints == honest
    assert result.controllers["central"].series == result.controllers["none"].series


def test_the_agents_recover_from_a_partition_and_a_crash(feeder, write):
    plan = '[[partition]]\nbus="c"\nstart_s=55\nend_s=85\n[[crash]]\nbus="d"\nat_s=200\ndown_s=15\n'
    result = track(feeder, write(CLOUD), faults=write(plan, "faults.toml"), **SWEEP)
    assert result.series.status == ("converged", "agent_lost", "converged", "converged")
    assert result.controllers["sweep"].series.loss_kw[1] == pytest.approx(
        result.controllers["local"].series.loss_kw[1]
    )
    assert (result.verified_steps, result.faults.restarts, result.exit_code) == (3, 1, 1)
    assert min(result.series.messages) > 0


def test_without_an_agent_the_others_follow_the_local_policy_for_the_rest(feeder, write):
    plan = write('[[crash]]\nbus="side"\nat_s=10\n', "faults.toml")
    result = track(feeder, write(CLOUD), faults=plan, **SWEEP)
    own, local = (result.controllers[name].series.loss_kw for name in ("sweep", "local"))
    assert (result.status, result.lost_bus, result.exit_code) == ("agent_lost", "side", 1)
    assert own[1:] == local[1:]
    assert own[0] != local[0]


def test_counts_run_on_when_an_agent_restarts():
    traffic, totals = Traffic(), []
    for life in (((10, 1), (25, 3)), ((4, 1), (9, 2)), ((2, 0),)):
        traffic.note_restart(0)
        for messages, dropped in life:
            links = (LinkCounts(1, frames=messages, dropped=dropped),)
            traffic.note(0, Counts((messages, 0, 0), links=links))
            totals.append(traffic.costs().total.messages)
    assert totals == list(accumulate([10, 15, 4, 5, 2]))
    assert (traffic.faults(2).frames, traffic.faults(2).dropped) == (36, 5)


def test_the_setpoints_of_every_step_are_kept_and_make_a_frame(feeder, write):
    result, setpoints = tracked(feeder, write(CLOUD))
    kept = {bus: tuple(step[feeder.ids[bus]] for step in setpoints) for bus in "bcde"}
    assert result.setpoints_kvar == kept
    assert tuple(result.to_frame("setpoints")["q_kvar:e"]) == kept["e"]
    steps = result.to_frame()
    assert list(steps.index) == [0, 60, 90, 210]
    assert tuple(steps["sweep_loss_kw"]) == result.controllers["sweep"].series.loss_kw
    with pytest.raises(InputError, match="steps and setpoints"):
        result.to_frame("buses")


def test_soft_limits_are_accepted_since_they_always_apply(feeder, write):
    path = write("time,load,pv\n0,0.1,1.32\n")
    result, setpoints = tracked(feeder, path, soft_limits=True)
    assert setpoints == tracked(feeder, path)[1]
    assert (result.exit_code, result.limits_held) == (3, False)


@pytest.mark.parametrize(("model", "held"), [("distflow", True), ("lindistflow", False)])
def test_a_verified_day_says_whether_the_limits_held(feeder, write, model, held):
    result = track(feeder, write(EVENING), **SWEEP | {"model": model})
    assert (result.verified, result.exit_code, result.limits_held) == (True, 0, held)
    assert ("do NOT hold" in result.message) != held


@pytest.mark.parametrize(("max_rounds", "handover"), [(None, 200), (120, 60)])
def test_admm_hands_a_slow_step_to_the_sweep_and_says_so(
    feeder, write, monkeypatch, max_rounds, handover
):
    monkeypatch.setattr(schedule, "penalties_of", lambda *_: (1e-12, 1e-12))
    path = write("time,load,pv\n0,0.5,1.05\n")
    result = track(feeder, path, engine="sim", max_rounds=max_rounds)
    assert (result.verified, result.polished_steps, result.series.polished) == (True, 1, (True,))
    assert handover < result.series.rounds[0] < handover + 40
    assert "admm did not finish in 1 of 1 step" in result.message
    cost = result.cost
    assert min(cost.method.messages, cost.stopping.messages, cost.polish.messages) > 0
    assert cost.total.messages == result.messages


def test_a_step_that_admm_finishes_costs_no_polish(feeder, write):
    result = track(feeder, write(CLOUD), engine="sim", polish_after="never")
    assert (result.verified, result.polished_steps, result.cost.polish.messages) == (True, 0, 0)
    assert result.cost.method.messages + result.cost.stopping.messages == result.messages


def test_a_fault_that_never_fired_gets_a_warning(feeder, write):
    plan = {"crash": [{"bus": "d", "at_s": 100, "down_s": 1}, {"bus": "c", "at_s": 9000}]}
    (warning,) = track(feeder, write(CLOUD), faults=plan, **SWEEP).warnings
    assert warning.startswith("[[crash]] number 2 never fired: it is due at 9000 s")


@pytest.mark.parametrize("algorithm", ["admm", "admm-nov"])
def test_the_linear_algorithms_are_checked_in_their_own_model(feeder, write, algorithm):
    result = track(feeder, write(CLOUD), algorithm=algorithm, engine="sim")
    assert (result.verified, result.exit_code) == (True, 0)
    assert result.controllers["central"].outside_steps == 0
    assert (result.controllers[algorithm].outside_steps > 0) == (algorithm == "admm-nov")


def test_a_fixed_policy_takes_the_place_of_that_controller(feeder, write):
    result = track(feeder, write(CLOUD), algorithm="local", engine="sim")
    assert list(result.shown_controllers) == ["none", "local", "volt-var", "central"]
    assert (result.exit_code, result.messages) == (0, 0)
    assert result.controllers["local"].reactive_kvarh == pytest.approx(
        4 * 8 * (0.5 * 210 + 0.6 * 120) / 3600
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hours": "14-10"}, "--hours"),
        ({"hours": "10-25"}, "--hours"),
        ({"hours": "noon"}, "--hours"),
        ({"step": 0}, "step must be at least"),
        ({"step_s": 0.01}, "limit is 100,000"),
        ({"profile": "day.csv", "hours": "10-12"}, "has its own times"),
        ({"profile": "no-such.csv"}, "no such file"),
        ({"max_inverters": 2}, "--max-inverters is not for track"),
    ],
)
def test_bad_options_are_refused(feeder, options, message):
    with pytest.raises(InputError, match=message):
        track(feeder, **SWEEP | options)


@pytest.mark.slow
def test_case_7_is_tracked_through_the_clouds_of_noon():
    result = track("case7", seed=1, hours="11:30-12:30", **SWEEP)
    sweep, central = result.controllers["sweep"], result.controllers["central"]
    assert result.verified
    assert sweep.loss_kwh == pytest.approx(central.loss_kwh, rel=1e-3)
    assert sweep.outside_steps == 0 < result.controllers["none"].outside_steps
