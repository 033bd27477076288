"""Grids that ship with pandapower and SimBench, from the net to setpoints and back into it."""

import json
import random

import pandapower as pp
import pandapower.networks as networks
import pytest

import varmesh
from tests.scenarios.formats.nets import assert_agrees_with_runpp, assert_runpp_gives, copy_of
from tests.support import start_command

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def simbench(code):
    import simbench

    net = simbench.get_simbench_net(code)
    del net["profiles"]
    return net


def kerber():
    random.seed(0)  # the builder draws its cable types
    return networks.create_kerber_dorfnetz()


GRIDS = {
    "case33bw": networks.case33bw,
    "cigre_mv": lambda: networks.create_cigre_network_mv(with_der="pv_wind"),
    "cigre_lv": networks.create_cigre_network_lv,
    "oberrhein": networks.mv_oberrhein,
    "kerber": kerber,
    "simbench_mv": lambda: simbench("1-MV-rural--2-sw"),
    "simbench_mvlv": lambda: simbench("1-MVLV-rural-all-2-sw"),
}
# Only Oberrhein comes with inverters that have headroom.
ASSUMED = {
    "case33bw": {"pv_share": 0.5, "rating_factor": 1.5},
    "cigre_mv": {"rating_factor": 1.1},
    "cigre_lv": {"pv_share": 0.5, "rating_factor": 1.5},
    "oberrhein": {},
    "kerber": {"pv_share": 0.5},
    "simbench_mv": {"rating_factor": 1.1},
    "simbench_mvlv": {"rating_factor": 1.1},
}
LIMITS = {"simbench_mvlv": {"v_min": 0.9, "v_max": 1.1}}
EXACT = {"algorithm": "sweep", "model": "distflow"}


def grids(*names):
    slow = pytest.mark.slow, pytest.mark.timeout(400)
    cases = [name if name == "cigre_mv" else pytest.param(name, marks=slow) for name in names]
    return pytest.mark.parametrize("name", cases)


def run_and_write_back(net, feeder, **options):
    result = varmesh.run(feeder, engine="sim", **options)
    varmesh.apply_setpoints(net, result.setpoints_kvar, feeder)
    assert_runpp_gives(net, feeder, [bus.v_pu for bus in result.buses], result.loss_kw)
    return result


@grids(*GRIDS)
def test_the_flow_agrees_with_runpp_and_so_do_verified_setpoints(name):
    net = copy_of(GRIDS[name])
    assert len(assert_agrees_with_runpp(net)) == len(net.bus)
    for options in (EXACT, {}) if len(net.bus) < 200 else (EXACT,):
        net = copy_of(GRIDS[name])
        feeder = varmesh.load(net, **ASSUMED[name])
        result = run_and_write_back(net, feeder, **options, **LIMITS.get(name, {}))
        assert (result.status, result.verified) == ("converged", True)
        assert any(result.setpoints_kvar.values())


@pytest.mark.slow
def test_a_rating_factor_gives_oberrhein_more_headroom():
    net = copy_of(GRIDS["oberrhein"])
    feeder = varmesh.load(net, rating_factor=1.1)
    headroom_kvar = sum(bus.headroom_kvar for bus in feeder.local_data)
    assert headroom_kvar == pytest.approx(1100.0 * net.sgen.p_mw.sum())
    assert run_and_write_back(net, feeder, **EXACT).verified


@pytest.mark.slow
def test_schutterwald_with_its_loop_opened_agrees_with_runpp():
    net = networks.lv_schutterwald()
    closed_count = net.switch.closed.sum()
    feeder = varmesh.load(net, open_loops=True)
    flow = varmesh.flow(feeder)
    varmesh.apply_setpoints(net, {}, feeder)
    assert net.switch.closed.sum() == closed_count - 1
    assert_runpp_gives(net, feeder, flow.v_pu, flow.loss_kw)


@grids("cigre_mv", "case33bw", "cigre_lv")
def test_runpp_confirms_a_report_of_infeasibility(name):
    net = copy_of(GRIDS[name])
    feeder = varmesh.load(net, pv_share=0.2, pv_kw=1.0)
    result = run_and_write_back(net, feeder, **EXACT)
    assert (result.status, result.exit_code) == ("infeasible", 3)

    utmost_kvar = {bus.name: bus.headroom_kvar for bus in feeder.local_data}
    assert any(utmost_kvar.values())
    varmesh.apply_setpoints(net, utmost_kvar, feeder)
    pp.runpp(net, numba=False)
    worst = result.infeasibility.buses[0]
    assert net.res_bus.vm_pu[int(worst.bus)] == pytest.approx(worst.best_v_pu, abs=1e-5)
    assert worst.best_v_pu < 0.95


@pytest.mark.slow
def test_the_commands_take_a_saved_net_and_give_one_back(tmp_path):
    def command(*arguments):
        with start_command(*arguments, "--json") as process:
            output, errors = process.communicate(timeout=100)
        assert process.returncode == 0, errors
        return json.loads(output)

    pp.to_json(copy_of(GRIDS["cigre_mv"]), tmp_path / "net.json")
    options = ("--algorithm", "sweep", "--model", "distflow", "--rating-factor", 1.1)
    result = command("run", tmp_path / "net.json", *options, "--out", tmp_path)
    assert "Assumed for 9 inverters" in result["notes"][0]
    flow = command("flow", tmp_path / "net_setpoints.json")
    assert flow["loss_kw"] == pytest.approx(result["loss_kw"], rel=1e-9)
    net = pp.from_json(tmp_path / "net_setpoints.json")
    v_pu = [bus["v_pu"] for bus in result["buses"]]
    assert_runpp_gives(net, varmesh.load(net), v_pu, result["loss_kw"])
