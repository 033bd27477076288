"""Tracks of a pandapower net's own time series, judged by pandapower."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import (
    ConstControl,
    ContinuousTapControl,
    DiscreteShuntController,
    DiscreteTapControl,
)
from pandapower.timeseries import DFData

import varmesh
from scenarios.errors import InputError

LOAD, REACTIVE, SUN = (0.3, 1.0, 0.2, 1.3), (0.2, 1.1, 0.4, 1.0), (0.0, 0.4, 1.0, 0.1)
CHARGE = (0.0, -1.0, 1.0, -0.5)
SERIES = {
    ("load", "p_mw"): 6 * np.array(LOAD),
    ("load", "q_mvar"): 3 * np.array(REACTIVE),
    ("sgen", "p_mw"): 4 * np.array(SUN),
    ("storage", "p_mw"): 0.5 * np.array(CHARGE),
}
OPTIONS = {"algorithm": "sweep", "model": "distflow", "engine": "sim", "v_min_pu": 0.9}


def plain_net(with_taps):
    net = pp.create_empty_network()
    high, low, end = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV", tap_changer_type="Ratio")
    pp.create_line_from_parameters(net, low, end, 6, 0.2, 0.3, 200, 0.5)
    pp.create_load(net, end, 6, 3)
    pp.create_sgen(net, end, 4, sn_mva=4.5)
    pp.create_storage(net, end, 0.5, 2)
    if with_taps:
        DiscreteTapControl(net, 0, 0.992, 1.008)
    return net


def with_controls(net):
    for (table, column), values in SERIES.items():
        ConstControl(net, table, column, 0, "x", DFData(pd.DataFrame({"x": values})))
    return net


def with_profiles(net):
    net.load["profile"], net.sgen["profile"], net.storage["profile"] = "H0", "PV1", "S1"
    time = [f"01.01.2016 00:{minute:02}" for minute in range(0, 60, 15)]
    net["profiles"] = {
        "load": pd.DataFrame({"time": time, "H0_pload": LOAD, "H0_qload": REACTIVE}),
        "renewables": pd.DataFrame({"time": time, "PV1": SUN}),
        "storage": pd.DataFrame({"time": time, "S1": CHARGE}),
    }
    return net


def in_pandapower(net, q_kvar):
    """Each step's loss, lowest voltage and tap."""
    steps = []
    for step, kvar in enumerate(q_kvar):
        for (table, column), values in SERIES.items():
            net[table][column] = values[step]
        net.sgen["q_mvar"] = kvar / 1000
        pp.runpp(net, run_control=True, numba=False)
        loss_kw = 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
        steps.append((loss_kw, net.res_bus.vm_pu.min(), net.trafo.tap_pos[0]))
    return np.transpose(steps)


@pytest.mark.parametrize("timed", [with_controls, with_profiles])
@pytest.mark.parametrize("with_taps", [False, True])
def test_each_controller_meets_the_day_that_pandapower_gives_it(timed, with_taps):
    net = timed(plain_net(with_taps))
    before = copy.deepcopy(net.load)
    result = varmesh.track(net, day=1, **OPTIONS)
    assert result.verified and net.load.equals(before)
    for name, q_kvar in ("none", [0] * 4), ("sweep", result.setpoints_kvar["2"]):
        loss_kw, v_pu, taps = in_pandapower(plain_net(with_taps), q_kvar)
        totals = result.controllers[name]
        assert totals.series.loss_kw == pytest.approx(loss_kw, rel=1e-4)
        assert totals.series.v_min_pu == pytest.approx(v_pu.tolist(), abs=1e-6)
        assert totals.tap_steps == abs(np.diff(taps)).sum()
    assert bool(result.controllers["none"].tap_steps) == with_taps


def test_an_hour_of_the_series_is_solved_and_written_back(tmp_path):
    pp.to_json(with_profiles(plain_net(False)), tmp_path / "net.json")
    result = varmesh.run(tmp_path / "net.json", at="0:15", out=tmp_path / "out", **OPTIONS)
    loss_kw = in_pandapower(plain_net(False), [0, result.setpoints_kvar["2"]])[0][1]
    assert result.loss_kw == pytest.approx(loss_kw, rel=1e-4)
    written = varmesh.flow(tmp_path / "out" / "net_setpoints.json")
    assert written.loss_kw == pytest.approx(loss_kw, rel=1e-4)


def test_a_date_is_a_day_of_the_profiles_calendar():
    net = with_profiles(plain_net(False))
    assert varmesh.track(net, day="2016-01-01", **OPTIONS).steps == 4
    with pytest.raises(InputError, match="cover days 1 to 1 from 2016-01-01"):
        varmesh.track(net, day="2016-01-02", **OPTIONS)


def test_a_controller_that_varmesh_cannot_run_is_refused_by_name():
    net = with_profiles(plain_net(False))
    ContinuousTapControl(net, 0, 1.0)
    with pytest.raises(InputError, match="ContinuousTapControl"):
        varmesh.track(net, day=1, **OPTIONS)


def test_each_controller_has_its_own_switched_shunt():
    def switched():
        net = plain_net(False)
        pp.create_shunt(net, 2, -0.3, step=0, max_step=2)
        DiscreteShuntController(net, 0, 1.01, tol=0.002)
        return net

    none = varmesh.track(with_profiles(switched()), day=1, **OPTIONS).controllers["none"]
    assert none.series.loss_kw == pytest.approx(in_pandapower(switched(), [0] * 4)[0], rel=1e-4)


def test_a_generator_without_a_rating_keeps_its_kvar_all_day():
    net = with_profiles(plain_net(False))
    net.sgen["sn_mva"], net.sgen["q_mvar"] = np.nan, -0.8
    result = varmesh.track(net, day=1, **OPTIONS)
    loss_kw = in_pandapower(plain_net(False), [-800] * 4)[0]
    assert result.controllers["sweep"].series.loss_kw == pytest.approx(loss_kw, rel=1e-4)
    assert "keep their own kvar" in " ".join(result.notes)


@pytest.mark.slow
def test_a_controller_meets_the_series_and_the_tap_changer_on_line():
    options = {"algorithm": "admm-online", "engine": "sim", "period_ms": 10_000, "v_min_pu": 0.9}
    result = varmesh.track(with_profiles(plain_net(True)), day=1, **options)
    own, none = result.controllers["admm-online"], result.controllers["none"]
    assert none.series.loss_kw[-1] == pytest.approx(
        in_pandapower(plain_net(True), [0] * 4)[0][-1], rel=0.02
    )
    assert own.loss_kwh < 0.95 * none.loss_kwh and none.tap_steps > own.tap_steps
