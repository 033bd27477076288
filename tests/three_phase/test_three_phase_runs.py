"""The agents on a three-phase feeder, from the options to the files of a result."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

import pytest
from click.testing import CliRunner

import varmesh
from agents.algorithms.sweep.three_phase.block import ThreePhaseBlock
from coordinator.verify.problem import Scope
from coordinator.verify.three_phase.central import ThreePhaseCentral
from protocol.local import Rules
from protocol.setpoints import Setpoints
from scenarios.errors import InputError
from scenarios.three_phase.powerflow import three_phase_flow
from tests.three_phase.circuits import HAMLET, STREET, assert_meets, hamlet, in_opendss, read
from varmesh.cli import main

slow = pytest.mark.slow


def unconfirmed(feeder=None):
    """Without its script, a feeder is not handed to OpenDSS again, which saves a second."""
    return replace(feeder or hamlet(), origin=None)


@cache
def plain_run():
    return varmesh.run(unconfirmed(), engine="sim")


def sunny():
    buses = (replace(b, p_load_kw=0.1 * b.p_load_kw) for b in hamlet().buses)
    return hamlet().with_buses(buses)


def test_the_written_script_reproduces_a_verified_result(tmp_path):
    options = {"curtail": True, "curtail_price": 0.01, "v_max_pu": 1.025, "out": tmp_path}
    result = varmesh.run(hamlet(), engine="sim", **options)
    assert result.verified, result.message
    assert result.curtailed_kw > 1
    assert result.check.opendss.v_max_pu == pytest.approx(1.025, abs=1e-5)
    assert_meets(result, *in_opendss(tmp_path / "hamlet_setpoints.dss"))
    assert varmesh.load_result(tmp_path / "result.json").inverters == result.inverters
    assert len((tmp_path / "nodes.csv").read_text().splitlines()) == len(result.nodes) + 1
    assert result.history[-1].loss_kw == pytest.approx(result.loss_kw)


def test_no_single_inverter_can_improve_on_the_result():
    result = plain_run()
    assert result.verified and result.rounds <= 60
    assert any("local one" in note for note in result.notes)
    q_kvar = [each.q_kvar for each in result.inverters]
    tried = 0
    for index, each in enumerate(hamlet().controls):
        for change in (-0.02, 0.02):
            moved = each.clip(q_kvar[index] + change * each.rating_kva)
            flow = three_phase_flow(hamlet(), [*q_kvar[:index], moved, *q_kvar[index + 1 :]])
            if not flow.excess_pu.any():
                tried += 1
                assert flow.loss_kw > result.loss_kw - 1e-4
    assert tried >= 4


def test_the_check_fails_what_it_should():
    feeder = unconfirmed()
    central = ThreePhaseCentral(feeder, Scope())
    optimum = central.optimum(soft=False)

    def reasons(setpoints):
        return "; ".join(central.check(setpoints, optimum, 1e-3).reasons)

    assert not reasons(optimum.setpoints)
    assert "from the optimum's" in reasons(feeder.idle)
    assert "beyond its limit of 1.05 pu" in reasons(feeder.local_policy)
    assert "beyond its headroom" in reasons(
        Setpoints(tuple(x.rating_kva for x in feeder.inverters))
    )


@slow
def test_opendss_disputes_a_model_that_is_not_the_scripts(tmp_path):
    feeder = read(tmp_path, STREET + "new pvsystem.p bus1=end pmpp=100 kva=300")
    (tmp_path / "feeder.dss").write_text(STREET.replace("900", "990") + "new pvsystem.p bus1=end")
    result = varmesh.run(feeder, engine="sim")
    assert (result.status, result.verified) == ("converged", False)
    assert "OpenDSS finds a loss" in result.message


def test_limits_out_of_reach_name_the_nodes_and_can_be_softened():
    result = varmesh.run(unconfirmed(), engine="sim", v_max_pu=0.99, soft_limits=True)
    assert (result.status, result.exit_code) == ("infeasible", 3)
    assert {"grid.1", "grid.2", "grid.3"} <= {each.bus for each in result.infeasibility.buses}
    assert f"Node {result.infeasibility.buses[0].bus} is at" in result.message
    assert result.check.excess_violation_sq < 1e-6


def test_ratings_are_held_in_every_phase():
    free = varmesh.run(sunny(), engine="sim", v_max_pu=1.1, curtail=True)
    tight = replace(sunny(), phases=tuple(map(derated, sunny().phases)))
    held = varmesh.run(tight, engine="sim", v_max_pu=1.1, curtail=True, hold_ratings=True)
    assert free.verified and held.verified, held.message
    assert free.curtailed_kw == 0 < held.curtailed_kw
    assert held.max_loading_percent == pytest.approx(100, abs=0.01)


def derated(bus):
    ratings = (
        each._replace(currents=tuple(2.5 * x for x in each.currents))
        if "farm" in each.name
        else each
        for each in bus.ratings
    )
    return bus._replace(ratings=tuple(ratings))


def test_a_balanced_script_gives_the_balanced_setpoints(tmp_path):
    rows = [("a", "grid", 2, 3, 600, 250), ("b", "a", 5, 4, 500, 300), ("c", "a", 3, 2, 300, 50)]
    buses = [varmesh.Bus("grid", v_nom_kv=12.47)]
    lines = ["new circuit.x basekv=12.47 bus1=grid r1=0 x1=1e-7 r0=0 x0=1e-7"]
    for name, parent, r, x, p, q in rows:
        buses.append(varmesh.Bus(name, parent, r, x, p, q, 100.0, 600.0))
        lines += [
            f"new line.{name} bus1={parent} bus2={name} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0",
            f"new load.{name} bus1={name} kv=12.47 kw={p} kvar={q} vminpu=0.6",
            f"new pvsystem.{name} bus1={name} kv=12.47 pmpp=100 kva=600 %cutin=0 %cutout=0",
        ]
    script = read(tmp_path, "\n".join([*lines, "set voltagebases=[12.47]", "calcv"]))
    options = {"engine": "sim", "v_min_pu": 0.98, "model": "distflow", "tol": 1e-5}
    one, three = (
        varmesh.run(x, **options) for x in (varmesh.Feeder(tuple(buses)), unconfirmed(script))
    )
    assert one.verified and three.verified and one.v_min_pu == pytest.approx(0.98)
    assert three.setpoints_kvar == pytest.approx(one.setpoints_kvar, abs=0.01)


@slow
def test_both_engines_give_the_same_bits_under_faults():
    faults = {"crash": [{"bus": "mill", "at_round": 7, "down_s": 0.2}]}
    result = varmesh.run(unconfirmed(), drop=0.1, duplicate=0.05, corrupt=0.05, faults=faults)
    assert result.verified and result.faults.dropped and result.faults.restarts == 1
    assert len({bus.pid for bus in result.buses}) == len(hamlet())
    assert result.inverters == plain_run().inverters


def test_after_a_loss_each_inverter_covers_its_own_phases():
    faults = {"crash": [{"bus": "farm", "at_round": 4}]}
    result = varmesh.run(unconfirmed(), engine="sim", faults=faults)
    q_kvar = {each.name: each.q_kvar for each in result.inverters}
    assert result.status == "agent_lost"
    assert (q_kvar["east_a"], q_kvar["east_c"]) == pytest.approx((161.555, 0.0), abs=1e-3)


def test_a_warm_start_saves_trips(tmp_path):
    (tmp_path / "earlier.json").write_text(plain_run().to_json())
    result = varmesh.run(unconfirmed(), engine="sim", warm_start=tmp_path / "earlier.json")
    assert result.verified and result.rounds < plain_run().rounds


def test_a_message_is_sized_by_the_parents_phases():
    sizes = {}
    for bus in hamlet().local_data[1:]:
        block = ThreePhaseBlock(bus, bus.phases, Rules())
        block.start((1.0,) * 4 * bus.phases.parent_node_count, warm=False)
        ones = [1.0] * len(block.linearise([]))
        sizes[bus.phases.parent_node_count] = len(block.factorise(ones, ones, 1.0))
    assert sizes == {1: 10 + 2, 3: 78 + 6, 4: 136 + 8}


@slow
@pytest.mark.parametrize("options", [{}, {"curtail": True, "v_max_pu": 1.03}])
def test_tracking(options, tmp_path):
    result = varmesh.track(
        hamlet(), hours="11-12", step_s=900, engine="sim", out=tmp_path, **options
    )
    assert result.verified, result.message
    assert set(result.setpoints_kvar) == {each.name for each in hamlet().controls}
    losses = {name: each.loss_kwh for name, each in result.controllers.items()}
    assert losses["sweep"] == pytest.approx(losses["central"], rel=2e-3)
    assert (
        losses["volt-var"] != losses["none"] and not result.controllers["volt-var"].collapsed_steps
    )
    assert len(set(result.series.pv_kw)) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "admm"}, "admm rests on the balanced equations"),
        ({"model": "lindistflow"}, "need --model distflow"),
        ({"max_inverters": 2}, "--max-inverters is for balanced"),
        ({"weight_changes": ["mill:3:1"]}, "--weight-change is for balanced"),
        ({"source_limits": True}, "no --source-limits"),
        ({"open_loops": True}, "no loops for --open-loops to open"),
        ({"pv_share": 0.5}, "already loaded"),
        ({"rho_q": 1.0}, "--rho-q is for"),
        ({"faults": {"lie": [{"bus": "mill", "bias_kvar": 5}]}}, "three phases the agents send"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        varmesh.run(hamlet(), **options)


def test_a_change_that_the_phases_cannot_follow_is_refused():
    with pytest.raises(InputError, match="change the rest in the script"):
        hamlet().with_buses(replace(bus, r_ohm=1.0) for bus in hamlet().buses)


@slow
def test_flow_and_convert_on_the_command_line(tmp_path):
    printed = json.loads(CliRunner().invoke(main, ["flow", str(HAMLET), "--json"]).stdout)
    assert printed["inverters"][0].keys() >= {"name", "bus", "p_kw", "q_kvar"}
    v_pu = {f"{n['bus']}.{n['phase']}": n["v_pu"] for n in printed["nodes"]}
    assert v_pu["house.2"] == pytest.approx(in_opendss(HAMLET)[1]["house.2"], abs=1e-6)
    refused = CliRunner().invoke(main, ["convert", str(HAMLET), str(tmp_path / "table.csv")])
    assert refused.exit_code == 2 and "has three phases" in refused.output


def test_balanced_agents_load_no_numpy():
    code = "import sys, varmesh.cli.agent, agents.runtime.local; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
