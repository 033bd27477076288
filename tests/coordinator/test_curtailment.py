"""Curtailment and ratings as a user meets them: options, results, files and tracking."""

import copy

import numpy as np
import pytest
from click.testing import CliRunner

import varmesh
from scenarios.feeder import Bus, Feeder
from scenarios.powerflow import exact_flow
from scenarios.volt_var import settle_volt_var
from tests.coordinator.verify.feeders import chain
from tests.support import DATA
from varmesh.cli import main

RATED = str(DATA / "sunny60-rated.csv")
EXPORTER = {"x_ohm": 0.0, "p_pv_kw": 40.0, "s_inverter_kva": 50.0, "s_max_kva": 30.0}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"curtail": True, "algorithm": "admm"}, "admm has no --curtail"),
        ({"hold_ratings": True, "algorithm": "local"}, "local has no --hold-ratings"),
        ({"curtail": True, "model": "lindistflow"}, "--curtail needs --model distflow"),
        ({"curtail_price": 3}, "--curtail-price needs --curtail"),
        ({"curtail": True, "curtail_price": -1}, "at least 0"),
        ({"hold_ratings": True, "max_inverters": 1}, "has no --hold-ratings"),
        ({"curtail": True, "faults": {"lie": [{"bus": "1", "bias_kvar": 1.0}]}}, "send none"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(varmesh.InputError, match=words):
        varmesh.run(chain(EXPORTER), engine="sim", **options)


def test_an_overload_is_a_warning_that_names_the_line():
    result = varmesh.run(chain(EXPORTER, {}), engine="sim")
    assert (result.exit_code, result.curtailed_kw) == (0, 0)
    assert result.max_loading_percent == pytest.approx(100 * 40 / result.v_max_pu / 30)
    assert [bus.loading_percent for bus in result.buses] == [None, result.max_loading_percent, None]
    assert [bus.p_kw for bus in result.buses] == [0, 40, 0]
    assert result.warnings[0].startswith("The line from bus '0' to bus '1' carries 128.")


def test_a_breakdown_under_far_too_much_pv_points_to_curtailment():
    feeder = chain({"p_pv_kw": 5000.0, "s_inverter_kva": 5000.0})
    assert "--curtail would help" in varmesh.run(feeder, engine="sim", model="distflow").message


def test_holding_ratings_that_do_not_exist_is_a_warning():
    result = varmesh.run(chain({"p_load_kw": 1.0}), engine="sim", hold_ratings=True)
    assert (result.verified, result.max_loading_percent) == (True, None)
    assert "no line has a rating" in result.warnings[0]


def test_the_summary_and_the_written_table_carry_the_real_power(tmp_path):
    flags = ["--engine", "sim", "--curtail", "--hold-ratings", "--out", str(tmp_path)]
    done = CliRunner().invoke(main, ["run", RATED, *flags])
    assert done.exit_code == 0 and "Curtailed: 126.1" in done.stdout
    result = varmesh.load_result(tmp_path / "result.json")
    flow = varmesh.flow(tmp_path / "sunny60-rated_setpoints.csv")
    assert flow.v_pu.tolist() == pytest.approx([bus.v_pu for bus in result.buses], abs=1e-9)
    assert flow.max_loading_percent == pytest.approx(100, abs=1e-3)
    assert result.history[-1].loss_kw == pytest.approx(result.loss_kw)


@pytest.mark.parametrize(
    ("v_pu", "q_kvar", "p_kw"),
    [(1.0, 0, 100), (1.05, -22, np.sqrt(100**2 - 22**2)), (1.08, -44, 50), (1.11, -44, 0)],
)
def test_an_inverter_on_a_stiff_grid_shows_both_default_curves(v_pu, q_kvar, p_kw):
    sunny = Bus("1", "0", p_pv_kw=100, s_inverter_kva=100)
    stiff = Feeder((Bus("0", v_nom_kv=10, v_set_pu=v_pu), sunny))
    settled = np.array(settle_volt_var(stiff, stiff.idle, with_volt_watt=True))
    assert settled[:, 1] == pytest.approx([q_kvar, 100 - p_kw], abs=1e-4)


def test_volt_watt_settles_on_its_curve_on_a_weak_grid():
    weak = chain({**EXPORTER, "p_pv_kw": 400.0, "s_inverter_kva": 500.0})
    q_kvar, curtailed_kw = settle_volt_var(weak, weak.idle, with_volt_watt=True)
    p_kw = 400 - curtailed_kw[1]
    v_pu = exact_flow(weak, q_kvar, [0, p_kw]).v_max_pu
    assert p_kw == pytest.approx(500 * (1.10 - v_pu) / 0.04, abs=1e-2)


def test_tracking_counts_the_energy_curtailed_beside_volt_watt(tmp_path):
    profile = tmp_path / "day.csv"
    profile.write_text("time_s,load,pv\n0,1,1\n1800,1,0.98\n3600,1,0\n5400,1,0.9\n")
    options = {"engine": "sim", "curtail": True, "hold_ratings": True}
    feeder = chain({**EXPORTER, "p_pv_kw": 120.0, "s_inverter_kva": 130.0})
    result = varmesh.track(feeder, profile, **options)
    assert result.verified and result.limits_held, result.message
    own, central, curves = (result.controllers[name] for name in ("sweep", "central", "volt-watt"))
    given_kw = np.sum(list(result.setpoints_kw.values()), axis=0)
    assert own.curtailed_kwh == pytest.approx(
        0.5 * (np.array(result.series.pv_kw) - given_kw).sum()
    )
    assert own.curtailed_kwh + own.loss_kwh == pytest.approx(
        central.curtailed_kwh + central.loss_kwh
    )
    assert (own.overloaded_steps, own.series.curtailed_kw[2]) == (0, 0)
    assert 0 < curves.curtailed_kwh < own.curtailed_kwh and curves.overloaded_steps
    assert result.series.rounds[1] < result.series.rounds[0]


@pytest.mark.slow
@pytest.mark.timeout(400)
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("code", ["1-LV-rural1--2-sw", "1-MV-rural--2-sw"])
def test_simbench_at_its_sunniest_holds_its_limits_and_matches_runopp(code):
    import pandapower as pp
    import simbench

    net = simbench.get_simbench_net(code)
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    for (element, column), cases in values.items():
        if element in ("load", "sgen"):
            net[element][column] = cases.loc["lPV"].to_numpy()
    del net["profiles"]
    net.storage[["p_mw", "q_mvar"]], net.ext_grid["vm_pu"] = 0.0, 1.025
    peer, available_mw = copy.deepcopy(net), net.sgen["p_mw"].copy()

    feeder = varmesh.load(net, rating_factor=1.1)
    result = varmesh.run(feeder, engine="sim", curtail=True, hold_ratings=True)
    assert result.verified and result.curtailed_kw > 100
    varmesh.apply_setpoints(net, result.setpoints_kvar, feeder, result.setpoints_kw)
    pp.runpp(net, numba=False)
    assert net.res_bus["vm_pu"].max() < 1.05 + 1e-5
    assert (
        max(net.res_line["loading_percent"].max(), net.res_trafo["loading_percent"].max()) < 100.01
    )

    # runopp has no circle, so it gets the widest box inside it that allows full real power.
    given_mva = peer.sgen["sn_mva"]
    rating_mva = given_mva.where(given_mva > available_mw * (1 + 1e-9), 1.1 * available_mw)
    headroom_mvar = np.sqrt(rating_mva**2 - available_mw**2)
    peer.sgen["min_p_mw"], peer.sgen["max_p_mw"] = 0.0, available_mw
    peer.sgen["min_q_mvar"], peer.sgen["max_q_mvar"] = -headroom_mvar, headroom_mvar
    for element in ("sgen", "load", "storage", "ext_grid"):
        peer[element]["controllable"] = element == "sgen"
    peer.bus["min_vm_pu"], peer.bus["max_vm_pu"] = 0.95, 1.05
    peer.line["max_loading_percent"] = peer.trafo["max_loading_percent"] = 100.0
    peer.ext_grid[["min_p_mw", "min_q_mvar", "max_p_mw", "max_q_mvar"]] = -1e4, -1e4, 1e4, 1e4
    pp.create_poly_costs(peer, peer.ext_grid.index, "ext_grid", 1.0)
    # At its default tolerances it overloads the small transformer by 0.5 %.
    tight = {"PDIPM_FEASTOL": 1e-10, "PDIPM_GRADTOL": 1e-8, "PDIPM_COMPTOL": 1e-9}
    tight |= {"PDIPM_COSTTOL": 1e-9, "OPF_VIOLATION": 1e-9}
    pp.runopp(peer, numba=False, init="pf", calculate_voltage_angles=False, **tight)
    lost_mw = peer.res_line["pl_mw"].sum() + peer.res_trafo["pl_mw"].sum()
    peer_kw = 1000 * (lost_mw + available_mw.sum() - peer.res_sgen["p_mw"].sum())
    assert result.loss_kw + result.curtailed_kw <= peer_kw * (1 + 1e-5)
