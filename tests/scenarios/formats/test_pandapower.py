import json
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import varmesh
from scenarios.errors import InputError
from scenarios.formats.table import write_table
from scenarios.powerflow import exact_flow
from scenarios.reading import ReadOptions
from scenarios.sources import apply_setpoints, load_feeder, write_back
from tests.scenarios.formats.nets import assert_agrees_with_runpp, assert_runpp_gives, copy_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def build_small_net():
    """110 kV, a transformer, and cables 1–2–3 with a load and two sgens at the end."""
    net = pp.create_empty_network(sn_mva=7.0)
    pp.create_buses(net, 4, vn_kv=[110.0, 20.0, 20.0, 20.0])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_lines(net, [1, 2], [2, 3], [3.0, 5.0], CABLE)
    pp.create_load(net, 3, 3.0, 1.0, scaling=0.8)
    pp.create_sgen(net, 3, 0.6, 0.1, sn_mva=0.5, scaling=0.5)
    pp.create_sgen(net, 3, 0.5, -0.2, sn_mva=1.3)
    return net


@pytest.fixture
def net():
    return copy_of(build_small_net)


def add_spur(net, **options):
    """A loaded bus on a new cable from bus 2; gives the bus and the line."""
    bus = pp.create_bus(net, 20.0, index=40, **options)
    pp.create_load(net, bus, 0.4, 0.1)
    return bus, pp.create_line(net, bus, 2, 9.0, CABLE)


def set_columns(table, **values):
    for column, value in values.items():
        table[column] = value


def parallel_elements(net):
    set_columns(net.line, parallel=3, g_us_per_km=2.0)
    set_columns(net.trafo, parallel=2)
    pp.create_line(net, 3, 2, 7.0, CABLE)


def unequal_transformers_on_coupled_busbars(net):
    high, low = pp.create_buses(net, 2, vn_kv=[110.0, 20.0])
    pp.create_switches(net, [0, low], [high, 1], "b")
    pp.create_transformer(net, high, low, "40 MVA 110/20 kV", tap_pos=1)


def transformer_fed_from_its_low_side(net):
    high = pp.create_bus(net, 110.0)
    pp.create_transformer(net, high, 2, "25 MVA 110/20 kV", tap_pos=3)
    pp.create_load(net, high, 1.0, 0.3)


def third_voltage_level_off_its_rating(net):
    low = pp.create_bus(net, 0.42)
    pp.create_transformer(net, 3, low, "0.4 MVA 20/0.4 kV", tap_pos=1)
    pp.create_load(net, low, 0.2, 0.05)


def tap_on_the_low_side_with_an_angle(net):
    set_columns(net.trafo, tap_side="lv", tap_step_degree=30.0, leakage_reactance_ratio_hv=0.3)


def lines_and_transformers_open_at_one_end(net):
    pp.create_switch(net, 1, pp.create_line(net, 1, 3, 20.0, CABLE), "l", closed=False)
    pp.create_switch(net, 3, pp.create_line(net, 1, 3, 30.0, CABLE), "l", closed=False)
    for bus in (0, 1):
        spare = pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV", tap_pos=4)
        pp.create_switch(net, bus, spare, "t", closed=False)


def elements_out_of_service(net):
    pp.create_line(net, 1, 3, 1.0, CABLE, in_service=False)
    pp.create_gen(net, 2, 1.0, in_service=False)
    pp.create_sgen(net, 2, 1.0, in_service=False)
    pp.create_load(net, 2, 1.0, const_z_p_percent=50.0, in_service=False)
    pp.create_ext_grid(net, 3, in_service=False)
    add_spur(net, in_service=False)
    pp.create_transformer(net, 2, pp.create_bus(net, 0.4, in_service=False), "0.4 MVA 20/0.4 kV")


def fixed_injections_and_shunts(net):
    pp.create_storage(net, 2, -0.5, 1.0, q_mvar=0.1, scaling=0.5)
    pp.create_shunt(net, 2, -0.4, 0.01, vn_kv=21.0, step=2, max_step=3)
    pp.create_ward(net, 1, 0.1, 0.2, 0.3, 0.4)
    pp.create_motor(net, 2, 0.3, 0.85, efficiency_percent=92.0)
    pp.create_sgen(net, 2, -0.2, 0.3)
    pp.create_sgen(net, 3, 0.4, 0.1, sn_mva=0.3)
    pp.create_sgen(net, 0, 0.4, 0.1, sn_mva=0.9)


def tied_buses_with_a_line_across(net):
    a, b = pp.create_buses(net, 2, 20.0)
    pp.create_switches(net, [2, a, b], [a, b, 2], "b")
    pp.create_switch(net, a, 3, "b", closed=False)
    pp.create_line(net, a, b, 4.0, CABLE)
    pp.create_sgens(net, [a, b], 0.3, sn_mva=0.5)


def impedance_and_resistive_switch(net):
    a, b = pp.create_buses(net, 2, 20.0)
    pp.create_impedance(net, a, 2, 0.01, 0.02, 5.0)
    pp.create_switch(net, a, b, "b", z_ohm=0.5)
    pp.create_load(net, b, 1.0, 0.2)


def unbalanced_and_voltage_dependent_loads(net):
    pp.create_asymmetric_load(net, 2, 0.1, 0.2, q_c_mvar=0.1, scaling=0.5)
    pp.create_asymmetric_sgen(net, 1, 0.1, 0.3)
    pp.create_load(net, 2, 1.0, 0.4, const_z_p_percent=60.0, const_z_q_percent=100.0)
    pp.create_load(net, 2, 0.5, 0.1)


def enforced_limits_and_a_capability_curve(net):
    set_columns(net.sgen, max_p_mw=0.4, min_q_mvar=-0.1, max_q_mvar=0.05)
    curve = {"p_mw": [0.0, 1.0], "q_min_mvar": [-0.2, -0.1], "q_max_mvar": [0.2, 0.1]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
    columns = ["id_q_capability_characteristic", "reactive_capability_curve", "curve_style"]
    net.sgen.loc[1, columns] = 0, True, "straightLineYValues"
    create_q_capability_characteristics_object(net)
    pp.set_user_pf_options(net, enforce_p_lims=True, enforce_q_lims=True)


def open_branches_neglected(net):
    lines_and_transformers_open_at_one_end(net)
    pp.set_user_pf_options(net, neglect_open_switch_branches=True)


def voltage_control_without_supply(net):
    bus, line = add_spur(net)
    pp.create_switch(net, 2, line, "l", closed=False)
    pp.create_gen(net, bus, 1.0)


def second_substation(net):
    pp.create_gen(net, 3, 0.0, vm_pu=0.99, slack=True)
    pp.create_switch(net, 2, 0, "l", closed=False)


def power_flow_options(net):
    set_columns(net.line, temperature_degree_celsius=70.0, alpha=0.004)
    pp.set_user_pf_options(net, trafo_model="pi", consider_line_temperature=True)


@pytest.mark.parametrize(
    "change",
    [
        parallel_elements,
        unequal_transformers_on_coupled_busbars,
        transformer_fed_from_its_low_side,
        third_voltage_level_off_its_rating,
        tap_on_the_low_side_with_an_angle,
        lines_and_transformers_open_at_one_end,
        elements_out_of_service,
        fixed_injections_and_shunts,
        tied_buses_with_a_line_across,
        impedance_and_resistive_switch,
        unbalanced_and_voltage_dependent_loads,
        enforced_limits_and_a_capability_curve,
        open_branches_neglected,
        voltage_control_without_supply,
        second_substation,
        power_flow_options,
    ],
)
def test_each_kind_of_element_agrees_with_runpp(net, change, tmp_path):
    change(net)
    feeder = assert_agrees_with_runpp(net)
    write_table(feeder, tmp_path / "converted.csv")
    assert load_feeder(tmp_path / "converted.csv") == feeder


def test_reading_leaves_the_net_as_it_was(net):
    elements_out_of_service(net)
    before = pp.to_json(net)
    load_feeder(net)
    assert pp.to_json(net) == before


def test_dead_buses_are_named_in_the_notes(net):
    pp.create_switch(net, *add_spur(net), "l", closed=False)
    pp.create_bus(net, 20.0, index=50, in_service=False)
    notes = " ".join(assert_agrees_with_runpp(net).notes)
    assert "1 bus (40) with 400.0 kW" in notes
    assert "1 bus out of service (50)" in notes


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: pp.create_line(net, 1, 3, 1.0, CABLE), "loop .* line 0, line 1, line 2;"),
        (lambda net: pp.create_ext_grid(net, 3), "between the substations .* line 1"),
        (lambda net: pp.create_gen(net, 2, 1.0), "gen 0: a voltage-controlled"),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "tdpf"),
        (lambda net: set_columns(net.sgen, min_q_mvar=1, max_q_mvar=-1), "sgen 0, 1: min_q_mvar"),
        (lambda net: pp.create_dcline(net, 1, 3, 1, 0, 0, 1, 1), "dcline 0: this kind"),
        (lambda net: set_columns(net.load, p_mw=np.nan), "load 0: p_mw is not"),
        (lambda net: net.update(f_hz="50"), "f_hz is '50', not a number"),
        (lambda net: set_columns(net.sgen, bus=99), "sgen 0, 1: bus is not in"),
        (lambda net: set_columns(net.ext_grid, in_service=False), "no external grid"),
        (lambda net: set_columns(net.trafo, vkr_percent=50.0), "trafo 0"),
        (
            lambda net: pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV"),
            "trafo3w 0: a three-winding",
        ),
        (
            lambda net: pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 1, 9, 0, 0),
            "trafo 0, trafo 1.*phase shift",
        ),
    ],
)
def test_what_the_model_cannot_hold_is_refused(net, change, cause):
    change(net)
    with pytest.raises(InputError, match=cause):
        load_feeder(net)


def test_headrooms_add_and_share_the_setpoint(net):
    assert load_feeder(net).local_data[3].headroom_kvar == pytest.approx(400.0 + 1200.0)
    apply_setpoints(net, {"3": 800.0})
    assert list(net.sgen.q_mvar * net.sgen.scaling) == pytest.approx([0.2, 0.6])
    net.sgen["max_q_mvar"] = [0.1, np.nan]
    assert load_feeder(net).local_data[3].q_range_kvar == pytest.approx((-1600.0, 100.0 + 1200.0))


@pytest.mark.parametrize(
    ("q_kvar", "cause"), [({"9": 0.0}, "no bus in service named '9'"), ({"2": 1.0}, "headroom")]
)
def test_setpoints_that_do_not_fit_change_nothing(net, q_kvar, cause):
    with pytest.raises(InputError, match=cause):
        apply_setpoints(net, {"3": 5.0, **q_kvar})
    assert list(net.sgen.q_mvar) == [0.1, -0.2]


def test_assumed_unrated_and_idle_inverters_are_written_back(net, tmp_path):
    add_spur(net)
    pp.create_sgen(net, 2, 0.3, 0.05)
    pp.create_sgen(net, 2, 0.3, sn_mva=0.3, scaling=0.0)
    pp.to_json(net, tmp_path / "net.json")
    feeder = load_feeder(tmp_path / "net.json", ReadOptions(pv_share=1.0, rating_factor=1.25))
    q_kvar = {bus.name: -0.9 * bus.headroom_kvar for bus in feeder.local_data}
    assert (q_kvar["2"], q_kvar["40"]) == pytest.approx((-0.9 * (225 + 375), -0.9 * 300))

    written = pp.from_json(write_back(tmp_path / "net.json", q_kvar, tmp_path, feeder))
    flow = exact_flow(feeder, list(q_kvar.values()))
    assert_runpp_gives(written, feeder, flow.v_pu, flow.loss_kw)
    # A second run's setpoints replace the first's.
    q_kvar = {name: -q / 2 for name, q in q_kvar.items()}
    apply_setpoints(written, q_kvar, feeder)
    flow = exact_flow(feeder, list(q_kvar.values()))
    assert_runpp_gives(written, feeder, flow.v_pu, flow.loss_kw)
    assert len(written.sgen) == len(net.sgen) + 2


@pytest.mark.parametrize("text", ["", "[1]", '{"bus": ', '{"bus": ' + "[" * 100_000], ids=len)
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match="pandapower"):
        load_feeder(tmp_path / "net.json")


def test_the_loaders_safety_checks_are_on(net, tmp_path):
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {"_module": "os", "_class": "getcwd", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"cannot load.*os"):
        load_feeder(tmp_path / "net.json")


def test_a_missing_pandapower_names_the_extra(tmp_path, monkeypatch):
    (tmp_path / "net.json").write_text('{"bus": 1}')
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match=r"varmesh\[pandapower\]"):
        load_feeder(tmp_path / "net.json")


def test_limits_do_not_hold_for_a_load_that_is_cut_off():
    net = pp.create_empty_network()
    grid, near, far = pp.create_buses(net, 3, 20.0, name=["grid", "near", "far"])
    pp.create_ext_grid(net, grid)
    pp.create_line(net, grid, near, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [near, far], 0.1)
    result = varmesh.run(net, engine="sim", algorithm="sweep")
    assert (result.verified, result.limits_held) == (True, False)
    assert "No supply reaches the load at bus" in result.warnings[0]


def test_a_pandapower_without_safety_checks_opens_no_file(tmp_path, monkeypatch):
    pp.to_json(pp.create_empty_network(), str(path := tmp_path / "net.json"))
    monkeypatch.setattr(pp, "__version__", "3.1.2")
    with pytest.raises(InputError, match="would run code"):
        load_feeder(path)
