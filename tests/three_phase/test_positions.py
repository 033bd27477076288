"""Regulators and banks that the agents set, judged by plain OpenDSS."""

import csv
from contextlib import ExitStack
from itertools import product

import pytest

import varmesh
from tests.coordinator.deploy.harness import Site
from tests.three_phase.circuits import HAMLET, assert_meets, in_opendss, script
from tests.three_phase.test_own_day import plain_day

BOTH = {"taps": "agents", "capacitors": "agents", "engine": "sim"}
HILL = """new circuit.hill basekv=12.47 bus1=grid
new line.up bus1=grid bus2=in r1=0.5 x1=1 r0=1 x0=2
new transformer.reg buses=[in out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1 numtaps=8
new regcontrol.reg transformer=reg winding=2 vreg=116 band=4 ptratio=60
new line.on bus1=out bus2=end r1=1 x1=1 r0=2 x0=2
new load.end bus1=end kv=12.47 kw=2000 kvar=1200
new load.one bus1=end.2 phases=1 kv=7.2 kw=400 kvar=100 model=2
new capacitor.bank bus1=end kv=12.47 kvar=[500 500] numsteps=2 states=[0 0]
new capcontrol.bank capacitor=bank element=line.on type=kvar onsetting=9000 offsetting=-9000
new pvsystem.roof bus1=end kv=12.47 pmpp=100 kva=150
set voltagebases=[12.47]
calcvoltagebases
"""
SHAPES = """new loadshape.use npts=6 interval=4 mult=[0.5 1 0.6 1.1 0.5 1]
batchedit load..* daily=use
set mode=daily stepsize=4h number=6
"""


@pytest.mark.parametrize("winding", [2, 1], ids=["own side", "far side"])
def test_a_ganged_regulator_and_a_bank_end_at_the_best_of_all(tmp_path, winding):
    text = HILL.replace("winding=2 ", f"winding=2 tapwinding={winding} ")
    path = script(tmp_path, f"{text}edit transformer.reg wdg=1 numtaps=8\nopen capacitor.bank 1\n")
    result = varmesh.run(path, **BOTH, out=tmp_path / "out")
    assert result.verified and result.limits_held
    assert_meets(result, *in_opendss(tmp_path / "out" / "feeder_setpoints.dss"))

    def loss_kw(tap, steps):
        taps = f"edit transformer.reg wdg={winding} tap={1 + 0.025 * tap}"
        bank = f"edit capacitor.bank states=[{int(steps > 0)} {int(steps > 1)}]"
        roof = f"edit pvsystem.roof kvar={result.inverters[0].q_kvar}"
        loss, v_pu = in_opendss(path, taps, "close capacitor.bank 1", bank, roof)
        return loss if min(v_pu.values()) >= 0.95 and max(v_pu.values()) <= 1.0501 else 1e9

    best = min(product(range(-4, 5), range(3)), key=lambda each: loss_kw(*each))
    assert (result.positions["tap:reg"], result.positions["capacitor:bank"]) == best


def test_infeasible_names_positions_that_would_help(tmp_path):
    found = varmesh.run(script(tmp_path, HILL), engine="sim", v_min_pu=0.96).infeasibility
    assert found.taps_help and "tap:reg at" in found.message


def test_a_regulator_that_the_script_locks_stays(tmp_path):
    path = script(tmp_path, f"{HILL}edit regcontrol.reg maxtapchange=0\n")
    result = varmesh.run(path, engine="sim", taps="agents", v_min_pu=0.9)
    assert not result.taps and any("nothing to set" in note for note in result.notes)


def test_energy_is_verified_at_the_corner_of_the_loads_law(tmp_path):
    path = script(tmp_path, HILL.replace("numtaps=8", "numtaps=32"))
    loss, energy = (varmesh.run(path, **BOTH, objective=x) for x in ("loss", "energy"))
    assert energy.verified and energy.v_min_pu < 0.955
    assert energy.bought_kw < loss.bought_kw - 20


def test_a_day_is_replayed_by_plain_opendss(tmp_path):
    path = script(tmp_path, HILL + SHAPES)
    result = varmesh.track(path, day=1, engine="sim", taps="agents", out=tmp_path / "out")
    assert result.verified and result.limits_held
    with (tmp_path / "out" / "setpoints.csv").open() as file:
        rows = list(csv.DictReader(file))
    for hour, row, loss_kw in zip(
        range(0, 24, 4), rows, result.controllers["sweep"].series.loss_kw, strict=True
    ):
        tap = f"edit transformer.reg wdg=2 tap={1 + 0.025 * int(row['tap:reg'])}"
        plain = plain_day(path, [row], "disable regcontrol.reg", tap, f"set hour={hour}")
        assert loss_kw == pytest.approx(plain[0][0], rel=1e-5)


@pytest.mark.slow
def test_regulators_of_single_phases_work_with_curtailment_in_a_deployment(tmp_path):
    with ExitStack() as cleanup:
        site = Site(tmp_path, cleanup)
        site.feeder = HAMLET
        folder = site.split("--taps", "agents", "--capacitors", "agents", "--curtail")
        site.start("agent", *sorted(folder.glob("*/bus-*.json")))
        result = site.coordinate().result()
    own = varmesh.run(HAMLET, **BOTH, curtail=True)
    assert result.verified and result.check.opendss and len(result.taps) == 3
    assert (result.inverters, result.positions) == (own.inverters, own.positions)
