"""Taps and capacitors that the agents set, on balanced feeders."""

import math
from dataclasses import replace

import pandapower as pp
import pytest

import varmesh
from benchmarks.positions import best_of_all_kw, trial
from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.formats.table import write_table
from tests.coordinator.experiments.track.test_net_day import plain_net, with_controls

BOTH = {"taps": "agents", "capacitors": "agents", "engine": "sim"}
LINE = {"r_ohm": 2.0, "x_ohm": 3.0, "p_load_kw": 700.0, "q_load_kvar": 300.0}
# Its end is at 0.92 pu.
SAGGING = Feeder(
    (
        Bus("source", v_nom_kv=11),
        Bus("a", "source", **LINE, tap_step=0.0125, tap_lowest=-8, tap_highest=8),
        Bus("b", "a", **LINE, p_pv_kw=100, s_inverter_kva=120),
        Bus("c", "b", **LINE | {"r_ohm": 0.5}, capacitor_kvar=100, capacitor_steps=2),
    )
)


def changed(feeder, name, **values):
    return feeder.with_buses(replace(x, **values) if x.name == name else x for x in feeder.buses)


def test_the_choice_is_the_best_of_all():
    result = varmesh.run(SAGGING, **BOTH)
    assert (result.settings["algorithm"], result.verified, result.limits_held) == (
        "sweep",
        True,
        True,
    )
    assert result.loss_kw == pytest.approx(best_of_all_kw(SAGGING), rel=1e-4)
    assert [(x.name, x.given_position, x.position) for x in result.capacitors] == [("c", 0, 2)]
    assert 0 <= result.check.relaxed_gap < 0.03
    assert "at the chosen positions" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(200, 212))
def test_so_it_is_on_random_feeders(seed):
    best_kw, own_kw, _ = trial(seed)
    assert own_kw == pytest.approx(best_kw, rel=0.005)


def test_each_flag_frees_its_own_kind_alone():
    result = varmesh.run(SAGGING, engine="sim", taps="agents")
    assert result.verified and list(result.positions) == ["tap:a"]


@pytest.mark.parametrize(
    "other",
    [{"engine": "process"}, {"drop": 0.3, "delay_ms": 5, "jitter_ms": 5}],
    ids=["processes", "faults"],
)
def test_the_bits_are_the_same(other):
    clean, result = varmesh.run(SAGGING, **BOTH), varmesh.run(SAGGING, **BOTH | other)
    assert (result.setpoints_kvar, result.positions) == (clean.setpoints_kvar, clean.positions)


def test_a_crash_in_the_search_changes_nothing():
    clean = varmesh.run(SAGGING, **BOTH)
    crash = {"bus": "a", "at_round": clean.rounds * 2 // 3, "down_s": 1}
    result = varmesh.run(SAGGING, **BOTH, faults={"crash": [crash]})
    assert (result.setpoints_kvar, result.positions) == (clean.setpoints_kvar, clean.positions)


def test_they_work_with_curtailment_and_ratings():
    sunny = changed(SAGGING, "b", p_pv_kw=4000, s_inverter_kva=4200, s_max_kva=2000)
    result = varmesh.run(sunny, **BOTH, curtail=True, hold_ratings=True)
    assert result.verified and result.limits_held and result.curtailed_kw > 400


def test_a_warm_start_ends_at_the_same_choice(tmp_path):
    cold = varmesh.run(SAGGING, **BOTH, out=tmp_path)
    warm = varmesh.run(SAGGING, **BOTH, warm_start=str(tmp_path / "result.json"))
    assert warm.verified and warm.positions == cold.positions


def test_a_written_back_table_stands_at_the_chosen_positions(tmp_path):
    write_table(SAGGING, tmp_path / "sag.csv")
    result = varmesh.run(tmp_path / "sag.csv", **BOTH, out=tmp_path / "out")
    (written,) = (tmp_path / "out").glob("sag*.csv")
    assert varmesh.flow(written).loss_kw == pytest.approx(result.loss_kw)
    assert varmesh.load_result(tmp_path / "out" / "result.json").taps == result.taps
    assert "Taps and capacitors" in (tmp_path / "out" / "report.html").read_text()


def test_infeasible_says_what_would_help():
    found = varmesh.run(SAGGING, engine="sim", algorithm="sweep", model="distflow").infeasibility
    assert (found.taps_help, found.capacitors_help) == (True, False)
    assert "--taps agents would help" in found.message
    hopeless = varmesh.run(changed(SAGGING, "a", tap_highest=1), **BOTH)
    assert hopeless.status == "infeasible" and "None in their ranges" in hopeless.message


def test_limits_that_hold_only_between_two_positions_are_not_claimed():
    coarse = changed(SAGGING, "a", tap_step=0.14, tap_lowest=0, tap_highest=1)
    assert best_of_all_kw(coarse) == math.inf
    result = varmesh.run(coarse, **BOTH)
    assert result.status == "infeasible" and not result.limits_held


def test_energy_lowers_the_voltage_where_loads_depend_on_it():
    light = {"p_load_kw": 200, "p_z_load_kw": 100, "q_load_kvar": 50}
    feeder = changed(changed(SAGGING, "b", **light), "c", **light | {"p_z_load_kw": 200})
    loss, energy = (varmesh.run(feeder, **BOTH, objective=x) for x in ("loss", "energy"))
    assert energy.verified and energy.v_min_pu == pytest.approx(0.95, abs=0.007)
    assert energy.bought_kw < loss.bought_kw - 10


def test_energy_is_the_loss_where_none_does():
    loss, energy = (varmesh.run(SAGGING, **BOTH, objective=x) for x in ("loss", "energy"))
    assert energy.setpoints_kvar == loss.setpoints_kvar
    assert any("the least energy is the least loss" in note for note in energy.notes)


def test_a_price_keeps_them_from_hunting():
    rows = [{"time": 900 * i, "load": load, "pv": 1} for i, load in enumerate((1, 0.7) * 3)]
    free, priced = (varmesh.track(SAGGING, rows, **BOTH, switch_price=x) for x in (0, 5))
    assert free.verified and priced.verified and priced.limits_held
    moves = [each.controllers["sweep"].tap_steps for each in (free, priced)]
    assert moves[0] >= 5 and moves[1] <= 1


def test_a_net_is_written_back_as_pandapower_confirms(tmp_path):
    net = plain_net(with_taps=False)
    pp.create_shunt(net, 2, q_mvar=-0.5, step=0, max_step=4)
    pp.to_json(net, str(tmp_path / "net.json"))
    result = varmesh.run(tmp_path / "net.json", **BOTH, out=tmp_path / "out")
    (written,) = (tmp_path / "out").glob("net*.json")
    pp.runpp(net := pp.from_json(str(written)), numba=False)
    assert result.verified
    assert result.positions == {"tap:0": net.trafo.tap_pos[0], "capacitor:0": net.shunt.step[0]}
    assert all(result.positions.values())
    loss_kw = 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert result.loss_kw == pytest.approx(loss_kw, rel=1e-6)


def test_on_a_nets_day_they_take_the_place_of_its_controller():
    net = with_controls(plain_net(with_taps=True))
    result = varmesh.track(net, day=1, engine="sim", taps="agents")
    own, none = result.controllers["sweep"], result.controllers["none"]
    assert result.verified and result.limits_held
    assert own.v_max_pu > 1.04 > none.v_max_pu and own.loss_kwh < 0.8 * none.loss_kwh


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taps": "agents", "algorithm": "admm"}, "admm has no --taps agents"),
        ({"capacitors": "agents", "model": "lindistflow"}, "needs --model distflow"),
        ({"objective": "energy", "algorithm": "admm"}, "admm has no --objective energy"),
        ({"taps": "agents", "max_inverters": 1}, "--max-inverters"),
    ],
)
def test_what_cannot_set_them_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        varmesh.run(SAGGING, engine="sim", **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"tap_position": 1.5}, "not a whole number"),
        ({"tap_position": 9}, "outside tap_lowest to tap_highest"),
        ({"tap_step": 0.2}, "tap_step is a share"),
        ({"capacitor_position": 1}, "needs a capacitor_kvar"),
    ],
)
def test_a_wrong_column_is_named(values, message):
    with pytest.raises(InputError, match=message):
        varmesh.flow(changed(SAGGING, "a", **values))


def test_a_small_saving_that_lasts_pays_for_a_move():
    rows = [{"time": 60 * i, "load": 0.4, "pv": 1} for i in range(3)]
    result = varmesh.track(SAGGING, rows, engine="sim", taps="agents", switch_price=0.5)
    assert result.positions["tap:a"][0] >= 3 and result.controllers["sweep"].tap_steps == 0
