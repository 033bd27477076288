"""Curtailment at a high price behind full lines, where the problem is far from convex."""

from dataclasses import replace

import pytest

import varmesh
from benchmarks.sunny import strained_tree
from coordinator.verify.problem import Scope
from coordinator.verify.three_phase.central import ThreePhaseCentral
from protocol.setpoints import Setpoints
from tests.support import DATA
from tests.three_phase.circuits import read

PRICED = {"curtail": True, "hold_ratings": True, "curtail_price": 100, "engine": "sim"}
pytestmark = pytest.mark.slow


def on_three_phases(folder, table):
    """A balanced feeder of 12.47 kV, with three like phases."""
    lines = ["new circuit.c basekv=12.47 bus1=b0 r1=0 x1=0.0001 r0=0 x0=0.0001"]
    for bus in table.buses[1:]:
        r, x, amps = bus.r_ohm, bus.x_ohm, bus.s_max_kva / 12.47 / 3**0.5
        ends = f"l{bus.name} bus1=b{bus.parent} bus2=b{bus.name}"
        lines.append(f"new line.{ends} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 normamps={amps}")
        at = f"{bus.name} bus1=b{bus.name} kv=12.47 vminpu=0.7 vmaxpu=1.3"
        lines.append(f"new load.{at} kw={bus.p_load_kw} kvar={bus.q_load_kvar}")
        if kva := bus.s_inverter_kva:
            sun = f"pmpp={bus.p_pv_kw or 1} irradiance={int(bus.p_pv_kw > 0)}"
            lines.append(f"new pvsystem.{at} {sun} kva={kva} %cutin=0 %cutout=0")
    lines += "set voltagebases=[12.47]", "calcvoltagebases"
    return replace(read(folder, "\n".join(lines)), origin=None)


def test_an_optimum_that_rounding_blurs_is_reached(tmp_path):
    table = strained_tree(2)
    v_max_pu = table.buses[1].v_max_pu
    result = varmesh.run(on_three_phases(tmp_path, table), v_max_pu=v_max_pu, **PRICED)
    assert result.verified, result.message


@pytest.mark.parametrize(
    ("price", "words"), [(100, "another local optimum"), (1, "more than 0.1 % from")]
)
def test_only_a_local_optimum_is_told_as_one(price, words, tmp_path):
    table = varmesh.load(DATA / "inputs" / "priced-5.csv")
    found = varmesh.run(table, **PRICED | {"curtail_price": price})
    buses = {f"b{bus.bus}": bus for bus in found.buses}
    feeder = on_three_phases(tmp_path, table)
    given = [buses[feeder.buses[bus_id].name] for bus_id in feeder.inverter_bus_ids]
    setpoints = Setpoints.of([[(bus.curtailed_kw, bus.q_kvar) for bus in given]])
    central = ThreePhaseCentral(feeder, Scope(True, 100.0, True))
    (reason,) = central.check(setpoints, central.optimum(soft=False), 1e-3).reasons
    assert words in reason
