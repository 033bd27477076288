"""Controllers on line: the loop, what an agent is given, and faults."""

import json
import shutil
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

import varmesh
from coordinator.experiments.track.follow import follow
from coordinator.experiments.track.task import pose_task
from coordinator.report.views.track import track_page
from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.powerflow import exact_flow
from tests.support import ROOT
from tests.three_phase.circuits import HAMLET
from varmesh.plugins import Action, Controller, Parameter, wire

SUNNY = {"r_ohm": 1.5, "x_ohm": 2.0, "p_load_kw": 60.0, "q_load_kvar": 20.0}
SUNNY |= {"p_pv_kw": 250.0, "s_inverter_kva": 300.0}
# Without control its end is at 1.065 pu.
CHAIN = Feeder((Bus("0", v_nom_kv=10), *(Bus(str(i + 1), str(i), **SUNNY) for i in range(7))))
STEADY = [{"time": 0, "load": 1, "pv": 1}, {"time": 5, "load": 1, "pv": 1}]
CLOUD = [{"time": 10 * i, "load": 1, "pv": pv} for i, pv in enumerate((1, 0.6, 1))]


def online(profile=STEADY, feeder=CHAIN, **options):
    return varmesh.track(
        feeder, profile, **{"algorithm": "admm-online", "engine": "sim", **options}
    )


def figures(result):
    own = result.controllers[result.algorithm]
    return own.worst_excess_pu, own.loss_kwh / result.controllers["central"].loss_kwh - 1


@wire
class Count(NamedTuple):
    q_kvar: float


def recorder(seen):
    class Recorder(Controller):
        beliefs = (Count,)

        def step(self, measured, inbox):
            own = seen.setdefault(self.bus.name, [])
            own.append((measured, inbox, self.bus))
            return Action(-1.0 * len(own), Count(1.0 * len(own)), [Count(0.0)] * self.child_count)

    return Recorder


def test_admm_holds_the_limits_of_a_grid_that_it_does_not_know():
    result = online(model_error=0.3, warm_up_s=60, delay_ms=80)
    excess_pu, extra_loss = figures(result)
    assert result.controllers["none"].worst_excess_pu > 0.015
    assert excess_pu < 2e-4 and abs(extra_loss) < 0.01
    assert (result.exit_code, result.verified, result.period_s, result.periods) == (
        0,
        False,
        0.1,
        700,
    )
    assert "verified" not in result.headline + result.message
    assert "optimum" in result.message and "Volt-VAr" in result.message
    trusting = online(model_error=0.3, warm_up_s=60, parameters={"learning": 0})
    assert figures(trusting)[0] > 0.003


def test_it_follows_a_cloud_on_late_lossy_links_with_noisy_meters():
    faults = {"delay_ms": 250, "period_ms": 100, "drop": 0.2, "noise_pu": 0.001}
    excess_pu, extra_loss = figures(online(CLOUD, model_error=0.3, warm_up_s=60, **faults))
    assert excess_pu < 0.008 and extra_loss < 0.05


def test_nothing_winds_up_while_the_limits_cannot_be_met():
    rows = [(0, 1.19), (40, 1.19), (41, 0.5), (55, 0.5)]
    result = online([{"time": at, "load": 1, "pv": pv} for at, pv in rows])
    own, best = (result.controllers[name].series for name in ("admm-online", "central"))
    assert best.excess_pu[0] > 0.005
    assert own.loss_kw[-1] == pytest.approx(best.loss_kw[-1], rel=0.01)


def test_timely_links_give_the_same_bits_as_none():
    clean, delayed = online(CLOUD[:2]), online(CLOUD[:2], delay_ms=70, jitter_ms=10)
    # Only the pass at set-up ends later, so it is the last step that is alike.
    assert delayed.setpoints_kvar["7"][-1] == pytest.approx(clean.setpoints_kvar["7"][-1], abs=0.1)
    assert online(delay_ms=400, jitter_ms=80).period_s == pytest.approx(0.6)


def test_the_grid_moves_linearly_and_every_period_is_scored():
    seen, rows = {}, [{"time": 0, "load": 1, "pv": 1}, {"time": 1, "load": 2, "pv": 0.5}]
    result = online(rows, algorithm=recorder(seen), period_ms=250, warm_up_s=0.5)
    losses_kw = []
    for period, share in enumerate([0, 0, 0, 0.25, 0.5, 0.75, 1, 1, 1, 1]):
        moved = {"p_load_kw": 60 * (1 + share), "q_load_kvar": 20 * (1 + share)}
        buses = [replace(x, **moved, p_pv_kw=250 * (1 - share / 2)) for x in CHAIN.buses[1:]]
        flow = exact_flow(Feeder((CHAIN.buses[0], *buses)), [0] + [-period] * 7)
        assert seen["7"][period][0].v_pu == pytest.approx(flow.v_pu[7], abs=1e-9)
        losses_kw.append(flow.loss_kw)
    own = result.controllers[result.algorithm]
    assert own.series.loss_kw == pytest.approx([np.mean(losses_kw[2:6]), np.mean(losses_kw[6:])])
    assert (own.outside_s, result.setpoints_kvar["7"]) == (0.25, (-5, -9))


def test_messages_outlive_steps_bear_their_age_and_are_not_resent():
    seen = {}
    result = online(algorithm=recorder(seen), period_ms=1000, delay_ms=2500)
    heard = [inbox.children[0] for _, inbox, _ in seen["3"]]
    assert heard[:3] == [None] * 3
    assert heard[3:] == [(Count(sent), 3.0, True) for sent in range(1, 8)]
    lossy = online(algorithm=recorder(seen := {}), drop=0.5)
    assert not all(inbox.parent and inbox.parent.is_new for _, inbox, _ in seen["3"][9:])
    assert lossy.faults.dropped and not (lossy.faults.retransmitted or result.faults.discarded)


def test_an_agent_learns_of_the_plant_only_through_its_meter():
    blind = {"meter": [{"kind": "missing", "start_s": 0.05}]}
    runs = []
    for error, profile in (0.0, STEADY), (0.5, CLOUD):
        online(profile, algorithm=recorder(seen := {}), model_error=error, faults=blind)
        runs.append(seen["7"][:100])
    assert runs[0][0][0] != runs[1][0][0]
    assert runs[0][1:] == runs[1][1:]


def test_the_others_go_on_without_a_lost_agent_and_take_it_back():
    crashes = [{"bus": "3", "at_s": 30}, {"bus": "6", "at_s": 20, "down_s": 25}]
    task = pose_task(
        CHAIN,
        {
            "profile": [*CLOUD, {"time": 30, "load": 1, "pv": 1}],
            "algorithm": "admm-online",
            "engine": "sim",
            "warm_up_s": 30,
        }
        | {"faults": {"crash": crashes}, "fallback": "volt-var", "model_error": 0.2},
    )
    track = follow(task)
    result, lost = track.result, {each.bus: each for each in track.result.lost_agents}
    assert (result.status, result.exit_code, result.faults.restarts) == ("completed", 0, 1)
    assert (lost["3"].lost_s, lost["3"].back_s) == (pytest.approx(30, abs=0.11), None)
    assert (lost["6"].lost_s, lost["6"].back_s) == pytest.approx((20, 45), abs=0.11)
    assert result.series.fallback_inverters[0] == 2 and "'6' from 20" in result.message
    assert result.controllers["admm-online"].series.excess_pu[-1] < 0.001
    assert result.setpoints_kvar["3"][-1] < -1
    assert "3 lost" in track_page(track).to_json()


def test_the_pass_at_set_up_ends_without_an_agent_that_never_was():
    faults = {"crash": [{"bus": "2", "at_s": 0}]}
    result = online(faults=faults, peer_timeout_s=2, warm_up_s=60)
    assert figures(result)[0] < 0.002


def test_a_partition_a_slow_bus_and_a_lie_reach_a_controller():
    faults = {
        "partition": [{"between": ["3", "4"], "start_s": 2, "end_s": 5}],
        "slow": [{"bus": "6", "round_ms": 2500}],
        "lie": [{"bus": "1", "bias_kvar": 100}],
    }
    result = online(algorithm=recorder(seen := {}), period_ms=1000, faults=faults)
    assert [inbox.parent.age_s for _, inbox, _ in seen["4"][1:7]] == [1, 1, 2, 3, 4, 1]
    assert len(seen["6"]) == 4 and not result.lost_agents
    assert seen["0"][1][1].children[0].message == Count(101)


@pytest.mark.parametrize("algorithm", ["admm-online", "sweep"])
@pytest.mark.parametrize(("feeder", "name"), [(CHAIN, "7"), (HAMLET, "field")])
def test_a_tripped_inverter_gives_nothing_for_a_time(algorithm, feeder, name):
    if (algorithm, feeder) == ("admm-online", HAMLET):
        algorithm = recorder({})
    rows = [{"time": at, "load": 1, "pv": 1} for at in range(3)]
    trip = {"trip": [{"inverter": name, "start_s": 1, "for_s": 1}]}
    result = online(
        rows,
        feeder,
        algorithm=algorithm,
        faults=trip,
        taps="frozen",
        capacitors="frozen",
        v_min_pu=0.9,
        v_max_pu=1.08,
    )
    assert [bool(q_kvar) for q_kvar in result.setpoints_kvar[name]] == [True, False, True]
    before, during, after = result.controllers["none"].series.bought_kw
    assert during > before + 200 and after == pytest.approx(before, abs=5)


def test_processes_keep_real_time_or_say_that_they_cannot():
    rows = [{"time": 0, "load": 1, "pv": 1}, {"time": 0.5, "load": 1, "pv": 1}]
    result = online(rows, engine="process", period_ms=0.05, workers=2)
    assert result.missed_periods and "cannot keep up" in " ".join(result.warnings)
    assert result.exit_code == 0


@pytest.mark.slow
def test_a_crashed_process_rejoins():
    faults = {"crash": [{"bus": "4", "at_s": 3, "down_s": 3}]}
    result = online(engine="process", warm_up_s=12, period_ms=50, faults=faults)
    assert [(each.bus, each.back_s is None) for each in result.lost_agents] == [("4", False)]
    assert result.controllers["admm-online"].series.excess_pu[-1] < 0.002


@pytest.mark.slow
def test_memory_does_not_grow_with_the_periods():
    def peak_bytes(warm_up_s):
        tracemalloc.start()
        online(feeder=Feeder(CHAIN.buses[:3]), warm_up_s=warm_up_s, delay_ms=50, drop=0.1)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    peak_bytes(1)
    assert peak_bytes(300) < peak_bytes(10) + 150_000


class Tuned(Controller):
    q_kvar = Parameter(0.0, "What each inverter gives.", -50, 50)
    absorbs = Parameter(False, "Whether it is negative.")

    def step(self, measured, inbox):
        return Action(-self.q_kvar if self.absorbs else self.q_kvar)


def test_parameters_come_from_python_a_scenario_and_a_study(tmp_path):
    coarse = {"algorithm": Tuned, "period_ms": 2500}
    result = online(**coarse, set={"q_kvar": 7, "absorbs": True})
    assert result.setpoints_kvar["1"] == (-7, -7)
    scenario = tmp_path / "run.toml"
    scenario.write_text(
        'feeder = "case1"\nhours = "12-12:01"\n[set]\nq_kvar = 0.1\nabsorbs = true\n'
    )
    result = varmesh.track(scenario, engine="sim", parameters=["q_kvar=0.2"], **coarse)
    assert (result.steps, min(map(min, result.setpoints_kvar.values()))) == (1, -0.2)
    study = varmesh.study(CHAIN, "q_kvar=0,30", seeds=1, jobs=1, profile=STEADY, **coarse)
    assert [row["q_kvar"] for row in study.rows] == [0, 30]
    assert study.rows[0]["worst_excess_pu"] < study.rows[1]["worst_excess_pu"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"set": {"gain": 1}}, "has no parameter 'gain'; it has these:\n +band_share=0.6"),
        ({"set": {"relaxation": 2}}, "relaxation must be at most 1.99"),
        ({"set": "relaxation=nan"}, "must be a finite number"),
        ({"set": "relaxation"}, "NAME=VALUE"),
        ({"tol": 0.1}, "is a controller"),
        ({"feedback": True}, "always reads its meter"),
        ({"curtail": True}, "has no --curtail"),
        ({"algorithm": "sweep", "warm_up_s": 5}, "--warm-up is for controllers"),
        ({"period_ms": 0.001, "warm_up_s": 500}, "the limit is 100,000,000"),
        ({"faults": {"trip": [{"bus": "0"}]}}, "no such inverter"),
    ],
)
def test_what_does_not_apply_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        online(**options)


def test_a_controller_is_not_for_a_single_moment():
    with pytest.raises(InputError, match="use varmesh track"):
        varmesh.run(CHAIN, algorithm="admm-online")


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: 3.0, "must return an Action"),
        (lambda: Action(float("nan")), "not a finite number"),
        (lambda: Action([1.0, 2.0]), "needs a total, or a value for each of"),
        (lambda: Action(0.0, to_children=Count(1.0)), "one for each child"),
        (lambda: Action(0.0, to_parent=object()), "cannot travel"),
    ],
)
def test_a_mistake_in_a_controller_ends_the_track_with_one_message(answer, message):
    class Wrong(Controller):
        def step(self, measured, inbox):
            return answer()

    with pytest.raises(Exception, match=f"Wrong failed at bus .* in round 1: .*{message}"):
        online(algorithm=Wrong, delay_ms=1)


def test_what_a_steps_end_discards_is_counted():
    options = {"algorithm": "admm", "engine": "sim"}
    assert varmesh.track(CHAIN, STEADY, delay_ms=900, **options).faults.discarded
    assert not varmesh.track(CHAIN, STEADY, delay_ms=1, **options).faults.discarded


@pytest.mark.parametrize("example", ["integral:Integral", "sharing:Sharing"])
@pytest.mark.parametrize("source", ["chain.csv", pytest.param(HAMLET, marks=pytest.mark.slow)])
def test_an_example_runs_from_outside_the_checkout(tmp_path, example, source):
    from scenarios.formats.table import write_table

    shutil.copy(ROOT / "examples" / f"{example.partition(':')[0]}.py", tmp_path)
    write_table(CHAIN, tmp_path / "chain.csv")
    (tmp_path / "day.csv").write_text("time,load,pv\n0,0.2,1\n5,0.2,1\n")
    words = f"-m varmesh track {source} --profile day.csv --algorithm {example} --engine sim --json"
    words += " --warm-up 30 --v-max 1.03 --taps frozen"
    done = subprocess.run([sys.executable, *words.split()], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    totals = json.loads(done.stdout)["controllers"]
    assert totals[example]["v_max_pu"] < totals["none"]["v_max_pu"] - 0.005


def test_the_integral_example_does_nothing_without_gain():
    totals = online(algorithm="examples.integral:Integral", set={"gain": 0}).controllers
    own = totals["examples.integral:Integral"]
    assert (own.reactive_kvarh, own.loss_kwh) == (0, pytest.approx(totals["none"].loss_kwh))


def test_a_long_period_does_not_look_like_silence():
    rows = [{"time": at, "load": 1, "pv": 1} for at in (0, 1500)]
    plain, guarded = (online(rows, period_ms=30_000, fallback=x) for x in (None, "volt-var"))
    assert guarded.setpoints_kvar["7"][-1] == pytest.approx(plain.setpoints_kvar["7"][-1], abs=2)


@pytest.mark.parametrize(
    "fault", [{"drop": 1}, {"faults": {"meter": [{"kind": "missing", "start_s": 1}]}}]
)
def test_agents_without_answers_or_readings_fall_back(fault):
    result = online(fallback="volt-var", warm_up_s=30, peer_timeout_s=2, **fault)
    own, curve = result.controllers["admm-online"], result.controllers["volt-var"]
    assert own.worst_excess_pu == pytest.approx(curve.worst_excess_pu, abs=2e-3)
    assert result.series.fallback_inverters[-1] >= 6
    assert "fell back to Volt-VAr" in result.message


@pytest.mark.parametrize("v_pu", [0.0, 0.8, 1.4])
def test_an_absurd_meter_is_not_believed(v_pu):
    meter = {"kind": "absurd", "bus": "4", "v_pu": v_pu, "start_s": 30}
    excess_pu, extra_loss = figures(online(warm_up_s=50, faults={"meter": [meter]}))
    assert excess_pu < 1e-3 and abs(extra_loss) < 0.02


def test_a_controller_may_curtail_and_leave_the_kvar():
    class VoltWatt(Controller):
        curtails = True

        def step(self, measured, inbox):
            is_first, self.has_begun = not hasattr(self, "has_begun"), True
            return Action(5.0) if is_first else Action(curtailed_kw=100.0)

    result = online(algorithm=VoltWatt, curtail=True, warm_up_s=1)
    assert result.controllers[result.algorithm].curtailed_kwh == pytest.approx(700 * 10 / 3600)
    assert result.setpoints_kvar["7"][-1] == 5


def test_a_study_gives_each_controller_the_parameters_that_it_has():
    class Own(Controller):
        alpha = Parameter(1.0, "Its kvar.")

        def step(self, measured, inbox):
            return Action(self.alpha)

    options = {"profile": STEADY, "seeds": 1, "jobs": 1, "set": {"learning": 0}}
    with pytest.raises(InputError, match=r"write option\.alpha or set\.alpha"):
        varmesh.study(CHAIN, {"algorithm": ["admm-online", Own], "alpha": [1]}, **options)
    study = varmesh.study(
        CHAIN, {"algorithm": ["admm-online", Own], "set.alpha": [0, 50]}, **options
    )
    assert [row["not_applied"] for row in study.rows] == ["alpha"] * 2 + ["learning"] * 2
    assert len({row["loss_kwh"] for row in study.rows}) == 3
    assert "verified" not in repr(study)
