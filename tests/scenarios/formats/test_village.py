"""One small net with one thing changed at a time. The losses are those of pandapower 3.5."""

import json
import math

import pandapower as pp
import pytest
from pandapower.control.basic_controller import Controller

import varmesh
from scenarios.formats.pandapower.files import save_net
from scenarios.profiles import read_profile
from scenarios.sources import write_back
from tests.scenarios.formats.nets import assert_runpp_gives, copy_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

CABLE = "NAYY 4x150 SE"
EXACT = {"algorithm": "sweep", "model": "distflow", "engine": "sim"}


def village():
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2, 2], [2, 3, 4], 0.1, CABLE)
    pp.create_loads(net, [3, 4], [0.08, 0.06], [0.04, 0.03])
    pp.create_sgen(net, 3, 0.03, sn_mva=0.05)
    return net


@pytest.fixture
def net():
    return copy_of(village)


def assert_reads(source, loss_kw, note=None, **options):
    feeder = varmesh.load(source, **options)
    assert varmesh.flow(feeder).loss_kw == pytest.approx(loss_kw, abs=5e-5)
    assert note in " ".join(feeder.notes) if note else not feeder.notes
    return feeder


def assert_solves(feeder, q_kvar, loss_kw, **options):
    result = varmesh.run(feeder, **EXACT, **options)
    assert result.verified
    assert result.setpoints_kvar == pytest.approx(dict.fromkeys("01234", 0.0) | q_kvar, abs=1e-3)
    assert result.loss_kw == pytest.approx(loss_kw, abs=1e-4)


def test_limits_beyond_the_rating_are_cut(net):
    net.sgen = net.sgen.assign(p_mw=0.05, min_q_mvar=-0.03, max_q_mvar=0.03)
    assert_solves(assert_reads(net, 4.5630, "beyond what the rating leaves"), {}, 4.5630)


def test_only_what_is_marked_controllable_is_dispatched(net):
    pp.create_sgen(net, 4, 0.03, sn_mva=0.05, controllable=True)
    assert_solves(net, {"4": 40.0}, 3.2985)


def test_limits_may_differ_by_direction(net):
    net.sgen = net.sgen.assign(min_q_mvar=0.0, max_q_mvar=0.03)
    assert_solves(net, {"3": 30.0}, 4.6872)
    net.sgen = net.sgen.assign(min_q_mvar=-0.03, max_q_mvar=0.0)
    assert_solves(net, {}, 5.5015)
    net.load["q_mvar"] *= -1
    assert varmesh.run(net, **EXACT).setpoints_kvar["3"] == pytest.approx(-30.0, abs=1e-3)


def test_a_rating_that_repeats_the_unscaled_power_is_assumed_also_once_loaded(net):
    net.sgen = net.sgen.assign(sn_mva=0.03, scaling=0.9)
    feeder = varmesh.load(net, rating_factor=1.5)
    assert feeder == varmesh.load(varmesh.load(net), rating_factor=1.5)
    assert feeder.buses[3].s_inverter_kva == 45.0
    assert_solves(feeder, {"3": 36.0}, 4.7532)


def test_the_limits_of_the_source_can_be_asked_for_once_loaded(net):
    net.bus = net.bus.assign(min_vm_pu=0.9, max_vm_pu=1.1)
    net.ext_grid["vm_pu"] = 0.97
    feeder = varmesh.load(net)
    assert varmesh.run(feeder, **EXACT).status == "infeasible"
    result = varmesh.run(feeder, source_limits=True, **EXACT)
    assert (result.verified, "not used" in " ".join(result.notes)) == (True, False)


def test_the_net_may_enforce_its_limits(net):
    net.sgen = net.sgen.assign(q_mvar=0.03, min_q_mvar=-0.01, max_q_mvar=0.01)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    assert_reads(net, 5.1653)


def test_a_tap_without_a_changer_is_pointed_out(net):
    net.trafo = net.trafo.assign(tap_pos=-2, tap_changer_type=None)
    assert_reads(net, 5.5015, "tap position of trafo 0 is ignored")


def test_voltage_dependent_loads_count_and_follow_a_profile(net):
    net.sgen["bus"] = 2
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 40.0
    net.load[["const_i_p_percent", "const_i_q_percent"]] = 20.0
    feeder = varmesh.load(net)
    assert varmesh.flow(feeder).loss_kw == pytest.approx(5.8192, rel=2e-4)
    assert "half constant impedance" in feeder.notes[0]
    net.load["scaling"] = 0.5
    assert read_profile([{"time": 0, "load": 0.5}], feeder).feeder_at(0) == varmesh.load(net)


def test_an_asymmetric_load_is_summed(net):
    pp.create_asymmetric_load(net, 4, p_a_mw=0.015, p_b_mw=0.005)
    assert_reads(net, 6.7723, "Summed over the phases")


def test_a_generator_on_a_dead_bus_is_ignored(net):
    pp.create_gen(net, pp.create_bus(net, 0.4, in_service=False), 0.01)
    assert_reads(net, 5.5015, "1 bus out of service")


def test_a_missing_value_is_named(net):
    net.trafo["i0_percent"] = math.nan
    with pytest.raises(varmesh.InputError, match="trafo 0: i0_percent"):
        varmesh.load(net)


def test_a_loop_is_opened_only_on_request_and_so_it_is_written_back(net):
    pp.create_switch(net, 4, pp.create_line(net, 3, 4, 0.1, CABLE), "l")
    with pytest.raises(varmesh.InputError, match="--open-loops"):
        varmesh.load(net)
    feeder = assert_reads(net, 5.5014, "switch 0 on line 3", open_loops=True)
    flow = varmesh.flow(feeder)
    varmesh.apply_setpoints(net, {}, feeder)
    assert_runpp_gives(net, feeder, flow.v_pu, flow.loss_kw)


def test_a_loop_is_opened_at_a_switch_if_it_has_one(net):
    pp.create_line(net, 3, 4, 0.1, CABLE)
    assert varmesh.load(net, open_loops=True).notes[0].endswith(": line 3.")
    net.line.loc[1, "from_bus"] = pp.create_bus(net, 0.4)
    pp.create_switch(net, 2, 5, "b")
    assert varmesh.load(net, open_loops=True).notes[0].endswith(": switch 0.")


class HouseRule(Controller):
    pass


@pytest.mark.slow
def test_a_controller_of_an_unknown_class_is_not_loaded_and_not_lost(net, tmp_path):
    HouseRule(net)
    document = json.loads(pp.to_json(net).replace("HouseRule", "Unknown"))
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert_reads(tmp_path / "net.json", 5.5015, "Not run: 1 controller")
    written = json.loads(write_back(tmp_path / "net.json", {"3": 1.0}, tmp_path).read_text())
    assert written["_object"]["controller"] == document["_object"]["controller"]


def test_a_body_saved_as_a_string_is_read(net, tmp_path):
    document = json.loads(pp.to_json(net))
    document["_object"] = json.dumps(document["_object"])
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert_reads(tmp_path / "net.json", 5.5015)


@pytest.mark.slow
def test_a_workbook_is_read_and_written_back(net, tmp_path):
    save_net(net, tmp_path / "net.xlsx")
    assert_reads(tmp_path / "net.xlsx", 5.5015)
    path = write_back(tmp_path / "net.xlsx", {"3": 45.0}, tmp_path, None, {"3": 20.0})
    assert pp.from_excel(path).sgen.loc[0, ["p_mw", "q_mvar"]].tolist() == [0.02, 0.045]
