"""`--merge-buses` takes agents away, and changes no answer."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import varmesh
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from scenarios.formats.table import write_table
from tests.coordinator.deploy.harness import cli
from tests.release.releases import run_nodes
from tests.support import free_ports
from varmesh import Bus, Feeder

LINE = {"r_ohm": 0.8, "x_ohm": 0.6}
HOME = {**LINE, "p_load_kw": 500, "q_load_kvar": 200, "s_inverter_kva": 400}
# sub - pole - fork - mast - a, with b and the dead end stub - tip on the fork.
FEEDER = Feeder(
    (
        Bus("sub", v_nom_kv=11),
        Bus("pole", "sub", **LINE),
        Bus("fork", "pole", **LINE),
        Bus("stub", "fork", **LINE),
        Bus("tip", "stub", **LINE),
        Bus("mast", "fork", **LINE),
        Bus("a", "mast", **HOME),
        Bus("b", "fork", **HOME),
    )
)
SCRIPT = """
new circuit.c basekv=12.47 pu=1.02
new linecode.three nphases=3 r1=0.4 x1=0.5 r0=0.9 x0=1.4 c1=0 c0=0 normamps=400
new linecode.one nphases=1 r1=0.8 x1=0.5 r0=0.8 x0=0.5 c1=0 c0=0 normamps=90
new line.1 bus1=sourcebus bus2=pole linecode=three length=2 normamps=44
new line.2 bus1=pole bus2=fork linecode=three length=1
new line.3 bus1=fork bus2=mast linecode=three length=1
new line.4 bus1=mast.2 bus2=a.2 linecode=one phases=1 length=2
new line.5 bus1=fork bus2=stub linecode=three length=1
new line.6 bus1=fork bus2=b linecode=three length=1
new load.a bus1=a.2 phases=1 kv=7.2 kw=100 kvar=60
new load.b bus1=b kv=12.47 kw=300 kvar=150
new pvsystem.a bus1=a.2 phases=1 kv=7.2 pmpp=100 kva=130
new pvsystem.b bus1=b kv=12.47 pmpp=1400 kva=1600
set voltagebases=[12.47]
calcvoltagebases
"""
PROFILE = [{"time": 0, "load": 1, "pv": 1}, {"time": 10, "load": 0.7, "pv": 0.8}]


def agents_of(source, **options):
    feeder = pose_problem(source, {"merge_buses": True, **options}).feeder
    return {feeder.buses[i].name for i in feeder.mesh.ids}


def changed(name, **values):
    return Feeder(tuple(replace(x, **values) if x.name == name else x for x in FEEDER.buses))


def both(call, *arguments, **options):
    return [call(*arguments, engine="sim", merge_buses=x, **options) for x in (False, True)]


@pytest.fixture(params=["balanced", "three phases"])
def source(request, tmp_path):
    (tmp_path / "feeder.dss").write_text(SCRIPT)
    return FEEDER if request.param == "balanced" else tmp_path / "feeder.dss"


def test_agents_stay_at_the_source_at_forks_and_where_there_is_power(source):
    assert agents_of(source) - {"sub", "sourcebus"} == {"fork", "a", "b"}


@pytest.mark.parametrize(
    "values",
    [
        {"q_shunt_kvar": -1},
        {"v_weight_kw": 1},
        {"v_min_pu": 0.96},
        {"tap": 1.01},
        {"tap_step": 0.01},
        {"capacitor_kvar": 50},
    ],
    ids=str,
)
def test_a_bus_with_anything_of_its_own_keeps_its_agent(values):
    assert "mast" in agents_of(changed("mast", **values))


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(0, 999), st.sampled_from([{}, {"model": "distflow"}, {"barrier": "global"}]))
def test_the_answer_covers_every_bus_and_is_the_same(seed, options):
    nothing = dict.fromkeys(("p_load_kw", "q_load_kvar", "p_pv_kw", "s_inverter_kva"), 0.0)
    buses = enumerate(random_tree(14, seed).buses)
    feeder = Feeder(tuple(replace(x, **nothing) if (i + seed) % 3 else x for i, x in buses))
    whole, merged = both(varmesh.run, feeder, v_min=0.9, v_max=1.1, **options)
    assert merged.verified and merged.messages < whole.messages
    assert [x.v_pu for x in merged.buses] == pytest.approx([x.v_pu for x in whole.buses], abs=1e-4)


def test_the_tightest_rating_of_the_joined_lines_holds(source):
    if source is FEEDER:
        changes = {
            "pole": {"s_max_kva": 1000},
            "fork": {"s_max_kva": 3000},
            "b": {"p_pv_kw": 2300, "s_inverter_kva": 2400},
        }
        source = Feeder(tuple(replace(x, **changes.get(x.name, {})) for x in FEEDER.buses))
    whole, merged = both(varmesh.run, source, curtail=True, hold_ratings=True)
    assert merged.verified and merged.max_loading_percent == pytest.approx(100, abs=0.01)
    assert merged.bought_kw == pytest.approx(whole.bought_kw, rel=1e-4)


@pytest.mark.parametrize("algorithm", ["sweep", "admm-online"])
def test_a_track_loses_the_same(source, algorithm):
    options = {"algorithm": algorithm, "model_error": 0.1, "drop": 0.1, "model": "distflow"}
    if algorithm != "sweep":
        options = {"algorithm": algorithm, "model_error": 0.1, "drop": 0.1, "warm_up": 10}
    whole, merged = (
        x.controllers[algorithm] for x in both(varmesh.track, source, PROFILE, **options)
    )
    assert merged.loss_kwh == pytest.approx(whole.loss_kwh, rel=2e-3)


def test_a_merged_bus_that_ends_outside_its_limits_is_named():
    # Reactive power lifts the voltage along the second line by more than it does at the pole.
    home = Bus("a", "pole", 0.1, 12, p_load_kw=1000, s_inverter_kva=600, v_min_pu=0.97)
    feeder = Feeder((FEEDER.buses[0], Bus("pole", "sub", 6.5, 0.5), home))
    result = varmesh.run(feeder, engine="sim", model="distflow", merge_buses=True)
    assert not result.verified and not result.limits_held
    assert any("bus 'pole', which has no agent" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"faults": {"crash": [{"bus": "mast", "at_s": 1}]}},
        {"faults": {"link": [{"between": ["mast", "a"], "drop": 0.1}]}},
        {"trace": "trace.csv", "trace_link": ["mast"]},
    ],
)
def test_nothing_can_be_aimed_at_a_merged_bus(options):
    with pytest.raises(varmesh.InputError, match="'mast' has no agent under --merge-buses"):
        agents_of(FEEDER, **options)


def test_faults_strike_the_joined_link_in_processes(tmp_path):
    plan = {"link": [{"between": ["fork", "a"], "drop": 0.3}]}
    result = varmesh.run(FEEDER, algorithm="sweep", merge_buses=True, faults=plan, out=tmp_path)
    assert result.verified and {x.sender for x in result.links if x.dropped} == {"fork", "a"}
    assert {x.bus for x in result.buses if x.pid} == {"sub", "fork", "a", "b"}


@pytest.mark.slow
def test_a_deployment_has_only_the_agents_that_are_left(tmp_path):
    write_table(FEEDER, table := tmp_path / "feeder.csv")
    port, flags = free_ports(), (table, "--algorithm", "sweep", "--merge-buses", "--out")
    hosts = "--host", f"127.0.0.1:{port + 1}", "--coordinator", f"127.0.0.1:{port}"
    assert cli("split", *flags, tmp_path / "nodes", *hosts).exit_code == 0
    assert len(list(tmp_path.glob("nodes/*/bus-*.json"))) == 4
    result = run_nodes(tmp_path / "nodes")["coordinator"]
    assert result["verified"] and len(result["buses"]) == len(FEEDER)
    assert "4 agents" in cli("compose", *flags, tmp_path / "compose").output
