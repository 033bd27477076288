"""Tracks of scripts, judged by plain OpenDSS."""

import csv
import os
import signal

import numpy as np
import psutil
import pytest

import varmesh
import varmesh.plugins
from scenarios.errors import InputError
from scenarios.formats.opendss import sandbox
from tests.support import plan_file
from tests.three_phase.circuits import HAMLET, STREET, in_opendss, new_context, script

DAY = HAMLET.with_name("hamlet-day.dss")
SIM = {"engine": "sim"}
LIMITS = {"v_min_pu": 0.9, "v_max_pu": 1.08}
PV = "new pvsystem.roof bus1=end kv=12.47"
SHAPED = f"""{STREET}{PV} pmpp=500 kva=700
new loadshape.use npts=4 interval=6 mult=[0.3 0.4 1.3 0.6]
new loadshape.sun npts=4 interval=6 mult=[0 0.9 0.3 0]
edit load.end daily=use
edit pvsystem.roof daily=sun
"""


def plain_day(path, rows, *commands, idle=True):
    """Solve once for each row of setpoints. Returns the loss, power bought and positions."""
    dss = new_context()
    accuracy = "set number=1 tolerance=1e-7 miniterations=50 maxiterations=500 maxcontroliter=500"
    idling = ["batchedit pvsystem..* kvar=0"] if idle else []
    for command in (f'redirect "{path}"', accuracy, *idling, *commands):
        dss.Text.Command(command)
    steps = []
    for row in rows:
        for column, value in row.items():
            if column.startswith("q_kvar:"):
                dss.Text.Command(f"edit pvsystem.{column.partition(':')[2]} kvar={value}")
        dss.Solution.Solve()
        taps = [each.TapNumber() for each in dss.RegControls]
        banks = [sum(each.States()) for each in dss.Capacitors]
        steps.append((dss.Circuit.Losses()[0] / 1000, -dss.Circuit.TotalPower()[0], taps, banks))
    return [np.array(column) for column in zip(*steps, strict=True)]


def assert_as_plain(totals, plain, step_h):
    loss_kw, bought_kw, taps, banks = plain
    assert totals.series.loss_kw == pytest.approx(loss_kw, rel=1e-5)
    assert totals.bought_kwh == pytest.approx(step_h * bought_kw.sum(), rel=1e-5)
    moves = [abs(np.diff(each, axis=0)).sum() for each in (taps, banks)]
    assert [totals.tap_steps, totals.capacitor_switchings] == moves


def profile_of(folder, *rows):
    lines = [f"{3600 * hour},{load},{pv}\n" for hour, (load, pv) in enumerate(rows)]
    return script(folder, "".join(["time,load,pv\n", *lines]), "profile.csv")


def tracked(folder, lines, *rows, **options):
    path = script(folder, f"{STREET}{lines}\n")
    return varmesh.track(path, profile_of(folder, *rows), **SIM, **options)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    out = tmp_path_factory.mktemp("day")
    return varmesh.track(DAY, day=1, out=out, **SIM, **LIMITS), out


def test_without_control_the_day_is_that_of_opendss(day):
    none = day[0].controllers["none"]
    assert none.tap_steps and none.capacitor_switchings
    assert_as_plain(none, plain_day(DAY, [{}] * 12), 2)


def test_opendss_repeats_the_agents_day_from_their_setpoints(day):
    result, out = day
    with (out / "setpoints.csv").open(encoding="utf-8-sig") as file:
        plain = plain_day(DAY, list(csv.DictReader(file)))
    assert (result.verified, result.limits_held) == (True, True)
    assert_as_plain(result.controllers["sweep"], plain, 2)
    assert result.positions["tap:reg_b"] == tuple(plain[2][:, 1])
    assert result.controllers["sweep"].loss_kwh < 0.95 * result.controllers["none"].loss_kwh


def metered_kwh(path):
    dss = new_context()
    dss.Text.Command(f'redirect "{path}"')
    dss.Meters.First()
    registers = dict(zip(dss.Meters.RegisterNames(), dss.Meters.RegisterValues(), strict=True))
    return registers["Zone Losses kWh"], registers["kWh"]


def test_the_written_script_replays_the_day(day):
    own = day[0].controllers["sweep"]
    metered = metered_kwh(day[1] / "hamlet-day_setpoints.dss")
    assert metered == pytest.approx((own.loss_kwh, own.bought_kwh), rel=2e-3)


def test_the_written_script_replays_a_profile_with_curtailment(tmp_path):
    rows = (0.2, 1), (1, 0.5), (0.5, 0)
    lines = f"{PV} pmpp=9000 kva=9000 kvarmax=100 kvarmaxabs=100"
    result = tracked(tmp_path, lines, *rows, curtail=True, v_max_pu=1.02, out=tmp_path / "out")
    own = result.controllers["sweep"]
    assert own.curtailed_kwh > 100
    metered = metered_kwh(tmp_path / "out" / "feeder_setpoints.dss")
    assert metered == pytest.approx((own.loss_kwh, own.bought_kwh), rel=1e-4)


def test_frozen_controls_stay_and_a_note_says_so():
    options = {"taps": "frozen", "capacitors": "frozen", "algorithm": "none", "hours": "6-12"}
    result = varmesh.track(DAY, day=1, **options, **SIM)
    none = result.controllers["none"]
    assert (result.steps, none.tap_steps, none.capacitor_switchings) == (3, 0, 0)
    assert any("--taps own" in note for note in result.notes)


def test_the_first_step_is_decided_at_positions_that_suit_its_load(tmp_path):
    """The script ends at full load, with taps that would put the night far above the limit."""
    text = f'redirect "{DAY}"\nbatchedit regcontrol..* r=6 x=9\nset mode=snapshot\nsolve\n'
    path = script(tmp_path, f"{text}set mode=daily stepsize=2h\n")
    result = varmesh.track(path, day=1, hours="0-4", v_min_pu=0.9, v_max_pu=1.06, **SIM)
    assert (result.infeasible_steps, result.limits_held) == (0, True)
    assert result.controllers["sweep"].loss_kwh < result.controllers["none"].loss_kwh


def test_the_agents_do_not_fight_a_regulator_that_is_set_above_the_limit(tmp_path):
    lines = f"""new transformer.reg buses=[grid.1.2.3 out] kvs=[12.47 12.47] kvas=[9e3 9e3] xhl=0.01
new regcontrol.reg transformer=reg winding=2 vreg=125 band=1 ptratio=60 ctprim=50 r=3 x=3
edit line.main bus1=out length=5
{PV} pmpp=0 kva=900
calcvoltagebases"""
    result = tracked(tmp_path, lines, *[(1, 0)] * 3, taps="own")
    own, none = result.controllers["sweep"], result.controllers["none"]
    assert own.loss_kwh < none.loss_kwh and own.v_max_pu <= none.v_max_pu + 1e-4
    assert not result.limits_held and "to that regulator" in " ".join(result.warnings)


def test_as_built_keeps_the_scripts_own_inverter_control(tmp_path):
    control = """new xycurve.vv npts=4 xarray=[0.5 0.99 1 1.5] yarray=[0.5 0.5 -0.5 -0.5]
new invcontrol.all mode=voltvar vvc_curve1=vv varchangetolerance=1e-5 voltagechangetolerance=1e-7
set mode=daily stepsize=6h maxcontroliter=500
"""
    path = script(tmp_path, SHAPED + control)
    result = varmesh.track(path, day=1, **SIM)
    built = result.shown_controllers["as-built"]
    assert built.series.loss_kw == pytest.approx(plain_day(path, [{}] * 4, idle=False)[0], rel=1e-4)
    assert built.loss_kwh != pytest.approx(result.controllers["none"].loss_kwh, rel=0.01)


def test_an_inverter_clips_what_its_panels_give(tmp_path):
    result = tracked(tmp_path, f"{PV} pmpp=1300 kva=1000", (1, 0.5), (1, 1))
    assert result.series.pv_kw == pytest.approx([650, 1000])
    assert "300 kWh in all" in " ".join(result.notes)


def test_a_fixed_load_follows_no_profile(tmp_path):
    lines = f"new load.plant bus1=end kv=12.47 kw=600 kvar=200 status=fixed\n{PV} pmpp=9 kva=9"
    result = tracked(tmp_path, lines, (0.5, 0), (1, 0))
    assert result.series.load_kw == pytest.approx([1050, 1500])
    night = "edit load.end kw=450 kvar=150", "edit pvsystem.roof irradiance=0"
    loss_kw, _ = in_opendss(tmp_path / "feeder.dss", *night)
    assert result.controllers["none"].series.loss_kw[0] == pytest.approx(loss_kw, rel=1e-6)


def test_below_its_cut_in_an_inverter_gives_nothing(tmp_path):
    lines = f"{PV} pmpp=1000 kva=1100 varfollowinverter=yes"
    result = tracked(tmp_path, lines, (1, 0), (1, 0.1), (1, 0.5))
    assert result.series.pv_kw == pytest.approx([0, 0, 500])
    assert result.setpoints_kvar["roof"] == pytest.approx([0, 0, 300], abs=5)


def test_a_generator_is_named_and_follows_its_own_shape_under_day(tmp_path):
    lines = "new generator.farm bus1=end kv=12.47 kw=800 pf=1 model=7"
    result = tracked(tmp_path, f"{lines}\n{PV} pmpp=9 kva=9", (1, 0), (1, 1))
    assert "does not scale Generator.farm" in " ".join(result.notes)
    path = script(tmp_path, f"{SHAPED}{lines} daily=sun\nset mode=daily stepsize=6h\n")
    none = varmesh.track(path, day=1, **SIM).controllers["none"]
    assert none.series.loss_kw == pytest.approx(plain_day(path, [{}] * 4)[0], rel=1e-6)


@pytest.mark.parametrize(
    ("curve", "points"),
    [
        (None, "npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]"),
        ("1:0,1.1:-0.3", "npts=4 xarray=[0.5 1 1.1 1.5] yarray=[0 0 -0.3 -0.3]"),
    ],
)
def test_volt_var_gives_reactive_power_priority_as_invcontrol_does(tmp_path, curve, points):
    lines = f"edit line.main length=6\n{PV} pmpp=4000 kva=4000"
    result = tracked(tmp_path, lines, (1, 1), (1, 1), volt_var=curve, v_max_pu=1.1)
    control = f"""new xycurve.vv {points}
new invcontrol.all mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=0.2
~ varchangetolerance=1e-6 voltagechangetolerance=1e-8"""
    loss_kw, v_pu = in_opendss(script(tmp_path, f"{STREET}{lines}\n{control}\n", "own.dss"))
    totals = result.controllers["volt-var"]
    assert totals.v_max_pu == pytest.approx(max(v_pu.values()), abs=1e-5)
    assert totals.series.loss_kw[0] == pytest.approx(loss_kw, rel=1e-4)
    assert totals.curtailed_kwh > 10


def test_one_hour_of_the_shapes_is_a_feeder_like_any_other(tmp_path):
    path = script(tmp_path, SHAPED)
    loss_kw, _ = in_opendss(path, "set mode=daily number=1 stepsize=1h hour=17")
    assert varmesh.flow(path, at="18").loss_kw == pytest.approx(loss_kw, rel=1e-6)
    result = varmesh.run(path, at="18", out=tmp_path / "out", **SIM)
    assert result.verified and result.comparison["none"].loss_kw == pytest.approx(loss_kw, rel=1e-6)
    written = tmp_path / "out" / "feeder_setpoints.dss"
    assert in_opendss(written)[0] == pytest.approx(result.loss_kw, rel=1e-6)


def test_shapes_that_are_not_used_get_a_note(tmp_path):
    path = script(tmp_path, SHAPED)
    assert "--day" in " ".join(varmesh.load(path).notes)
    assert "--day" in " ".join(
        varmesh.track(path, profile_of(tmp_path, (1, 1), (1, 1)), **SIM).notes
    )
    assert "--day" not in " ".join(varmesh.track(path, day=1, **SIM).notes)


def test_placed_pv_follows_a_clear_day(tmp_path):
    path = script(tmp_path, SHAPED.replace(f"{PV} pmpp=500 kva=700", "").replace("edit pv", "!"))
    result = varmesh.track(path, day=1, step_s=21600, pv_share=1, pv_kw=400, **SIM)
    assert result.series.pv_kw[1::2] == pytest.approx([400, 0], abs=1e-2)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (STREET, {"day": 1}, "--day"),
        (SHAPED, {"day": 0}, "day must be a number from 1"),
        (SHAPED, {"day": 1, "at": "12"}, "--at"),
        (SHAPED, {"day": 1, "hours": "1-2"}, "no step of 21600 s fits"),
        (SHAPED, {"day": 1, "volt_var": "1.05:0,1:0.4"}, "needs voltages that rise"),
    ],
)
def test_what_cannot_be_followed_is_refused(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        varmesh.track(script(tmp_path, text), **options, **SIM)


def test_the_plant_has_longer_lines_than_the_agents_know(tmp_path):
    lines, rows = f"{PV} pmpp=100 kva=500", [(1, 1)] * 2
    exact = tracked(tmp_path, lines, *rows)
    wrong = tracked(tmp_path, lines, *rows, model_error=0.5, out=tmp_path / "out")
    assert wrong.verified
    assert wrong.setpoints_kvar["roof"] == pytest.approx(exact.setpoints_kvar["roof"], abs=1e-3)
    own = wrong.controllers["sweep"]
    assert 1.02 < own.loss_kwh / exact.controllers["sweep"].loss_kwh < 1.6
    metered = metered_kwh(tmp_path / "out" / "feeder_setpoints.dss")
    assert metered[0] == pytest.approx(own.loss_kwh, rel=1e-4)


def test_meters_are_noisy_fail_and_read_positions(tmp_path):
    seen = {}

    class Reader(varmesh.plugins.Algorithm):
        name = "reader"
        models = ("distflow",)
        optimises = False

        async def solve(self):
            seen.setdefault(self.bus.name, []).append(self.bus.measured)
            return varmesh.plugins.Status.CONVERGED

    faults = plan_file(tmp_path, meter=[{"bus": "farm", "kind": "missing"}])
    options = {"day": 1, "hours": "0-6", "algorithm": Reader, **SIM}
    result = varmesh.track(DAY, **options)
    exact, seen = seen, {}
    varmesh.track(DAY, noise_pu=0.001, faults=faults, **options)
    assert dict(exact["crest"][2].positions)["tap:reg_a"] == result.positions["tap:reg_a"][1]
    assert 0 < abs(seen["mill"][0].v_pu - exact["mill"][0].v_pu) < 0.005
    assert seen["farm"] == [None] * 3


@pytest.mark.slow
@pytest.mark.parametrize(("sent", "cause"), [(signal.SIGKILL, "crashed"), (signal.SIGSTOP, "hung")])
def test_the_steps_so_far_outlive_opendss(tmp_path, monkeypatch, sent, cause):
    monkeypatch.setattr(sandbox, "MAX_STALL_S", 1.5)
    children = []

    def strike(progress):
        if progress.step == 1:
            own = psutil.Process().children()
            children.extend(x for x in own if "scenarios.formats.opendss.child" in x.cmdline())
            os.kill(children[0].pid, sent)

    path, out = script(tmp_path, SHAPED), tmp_path / "out"
    result = varmesh.track(path, day=1, on_progress=strike, out=out, **SIM)
    assert (result.status, result.steps, result.exit_code) == ("plant_lost", 2, 1)
    assert cause in result.message and (out / "setpoints.csv").exists()
    assert len(children) == 1 and not children[0].is_running()


@pytest.mark.parametrize(
    "control",
    [
        "edit storage.s timechargetrig=12 dischargetrigger=1.1 chargetrigger=0.01 daily=use",
        "new storagecontroller.c element=line.main kwtarget=900",
    ],
)
def test_storage_charges_at_its_hour_under_every_controller(tmp_path, control):
    battery = "new storage.s bus1=end kv=12.47 kwrated=300 kva=300 kwhrated=2000 %stored=20"
    path = script(tmp_path, f"{SHAPED}{battery}\n{control}\nset mode=daily stepsize=2h\n")
    result = varmesh.track(path, day=1, algorithm="none", **SIM)
    plain = plain_day(path, [{}] * 12)[0]
    assert plain != pytest.approx(
        plain_day(path, [{}] * 12, "edit storage.s enabled=no")[0], rel=0.1
    )
    assert result.controllers["none"].series.loss_kw == pytest.approx(plain, rel=1e-5)


def test_the_latest_daily_shape_counts(tmp_path):
    path = script(tmp_path, f"{SHAPED}edit load.end daily=sun\n")
    loss_kw, _ = in_opendss(path, "set mode=daily number=1 stepsize=1h hour=17")
    assert varmesh.flow(path, at="18").loss_kw == pytest.approx(loss_kw, rel=1e-6)


def test_a_bank_on_a_clock_follows_a_profiles_time(tmp_path):
    lines = f"""new capacitor.c bus1=end kv=12.47 kvar=300 states=[0]
new capcontrol.c capacitor=c element=line.main type=time onsetting=0.9 offsetting=2.5
{PV} pmpp=9 kva=9"""
    result = tracked(tmp_path, lines, *[(1, 1)] * 4, capacitors="own")
    assert result.positions["capacitor:c"] == (0, 1, 1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["sweep", "admm-online"])
@pytest.mark.parametrize(
    "device", [f"{PV} pmpp=500 kva=700", "new generator.mill bus1=end kv=12.47 kw=500 pf=1", ""]
)
def test_a_script_without_a_load_is_followed(tmp_path, device, algorithm):
    path = script(
        tmp_path, STREET.replace("new load.end bus1=end kv=12.47 kw=900 kvar=300", device)
    )
    steady = [{"time": time_s, "pv": 1} for time_s in (0, 1)]
    result = varmesh.track(path, steady, algorithm=algorithm, **SIM)
    (loss_kw, _) = result.controllers["none"].series.loss_kw
    assert result.status == "completed"
    assert loss_kw == pytest.approx(varmesh.flow(path).loss_kw, rel=1e-5, abs=1e-6)
