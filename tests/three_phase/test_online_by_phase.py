"""`admm-online` against OpenDSS."""

import re

import pytest

import varmesh
from scenarios.errors import InputError
from tests.three_phase.circuits import HAMLET, in_opendss, script
from tests.three_phase.test_own_day import SHAPED, plain_day
from varmesh.plugins import Action, Controller

STEADY = [{"time": 0, "load": 1, "pv": 1}, {"time": 2, "load": 1, "pv": 1}]
ONLINE = {"algorithm": "admm-online", "engine": "sim", "v_min_pu": 0.9, "v_max_pu": 1.08}
# The hamlet without the inverters behind its delta windings, and with one across two phases.
SERVED = re.sub(r"New PVSystem.(pump|shop) .*\n", "", HAMLET.read_text()).replace(
    "\nSet VoltageBases",
    "\nNew PVSystem.ac bus1=east.1.3 phases=1 conn=delta kv=12.47 pmpp=40 kva=90\nSet VoltageBases",
)
SUBSTATION = """new circuit.town basekv=69 bus1=high
new transformer.sub buses=[high low] conns=[delta wye] kvs=[69 12.47] kvas=[5000 5000] xhl=7
new load.station bus1=high kv=69 kw=5
new line.main bus1=low bus2=end r1=2 x1=3 r0=4 x0=7
new load.end bus1=end kv=12.47 kw=600 kvar=500
new load.one bus1=end.2 phases=1 kv=7.2 kw=100 kvar=150
new pvsystem.all bus1=end kv=12.47 pmpp=4000 kva=4600
new pvsystem.one bus1=end.2 phases=1 kv=7.2 pmpp=100 kva=300
set voltagebases=[69 12.47]
calcvoltagebases
"""
FOUR_WIRES = """new circuit.street basekv=11 bus1=s
new transformer.t buses=[s low.1.2.3.0] conns=[delta wye] kvs=[11 0.416] kvas=[400 400] xhl=4
new linecode.f nphases=4 units=km rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .3]
~ xmatrix=[.75|.67 .75|.65 .67 .75|.67 .65 .67 .75] cmatrix=[0|0 0|0 0 0|0 0 0 0]
new line.a phases=4 bus1=low.1.2.3.0 bus2=m.1.2.3.4 linecode=f length=.2 units=km
new line.b phases=4 bus1=m.1.2.3.4 bus2=e.1.2.3.4 linecode=f length=.2 units=km
new load.a phases=1 bus1=e.1.4 kv=.24 kw=8 kvar=5
new load.b phases=1 bus1=m.2.4 kv=.24 kw=8 kvar=5
new load.c phases=1 bus1=e.3.4 kv=.24 kw=3 kvar=3
new pvsystem.a phases=1 bus1=e.1.4 kv=.24 pmpp=10 kva=16
new pvsystem.b phases=1 bus1=m.2.4 kv=.24 pmpp=3 kva=10
new pvsystem.c phases=1 bus1=e.3.4 kv=.24 pmpp=12 kva=18
set voltagebases=[11 0.416]
calcvoltagebases
"""
# Its mutual resistance is five times its reactance, so kvar on one phase mostly move the others.
CABLE = """new circuit.lane basekv=0.416 pu=1.04 bus1=low r1=0.001 x1=0.008 r0=0.001 x0=0.008
new linecode.c r1=0.45 x1=0.07 r0=1.5 x0=0.08 c1=0 c0=0 units=km
new line.a bus1=low bus2=m linecode=c length=.1 units=km
new line.b bus1=m bus2=e linecode=c length=.1 units=km
new load.all bus1=m kv=.416 kw=15 kvar=12 vmaxpu=1.2
new pvsystem.a phases=1 bus1=e.1 kv=.24 pmpp=20 kva=28
new pvsystem.b phases=1 bus1=e.2 kv=.24 pmpp=12 kva=22
new pvsystem.c phases=1 bus1=e.3 kv=.24 pmpp=8 kva=20
set voltagebases=[0.416]
calcvoltagebases
"""
REGULATED = """new circuit.hill basekv=12.47 bus1=grid
new line.up bus1=grid bus2=in r1=0.5 x1=1 r0=1 x0=2
new transformer.reg buses=[in out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60 delay=6 tapdelay=2
new line.on bus1=out bus2=end r1=1 x1=1 r0=2 x0=2
new load.end bus1=end kv=12.47 kw=3000 kvar=1500
new pvsystem.roof bus1=end kv=12.47 pmpp=1 kva=2
set voltagebases=[12.47]
calcvoltagebases
"""


@pytest.mark.parametrize(
    ("text", "v_max_pu"),
    [(SERVED, 1.08), (SUBSTATION, 1.02), (FOUR_WIRES, 1.08), (CABLE, 1.1), (CABLE, 1.062)],
    ids=["hamlet", "town", "street", "cable", "cable at a limit"],
)
def test_it_ends_at_the_optimum_as_opendss_confirms(tmp_path, text, v_max_pu):
    path, options = script(tmp_path, text), ONLINE | {"v_max_pu": v_max_pu}
    result = varmesh.track(
        path, STEADY, warm_up_s=25, taps="frozen", capacitors="frozen", **options
    )
    edits = [f"edit pvsystem.{name} kvar={q[-1]}" for name, q in result.setpoints_kvar.items()]
    loss_kw, _ = in_opendss(path, *edits)
    own, best, none = (result.controllers[x] for x in ("admm-online", "central", "none"))
    assert own.series.loss_kw[-1] == pytest.approx(loss_kw, rel=1e-3)
    assert loss_kw == pytest.approx(best.series.loss_kw[-1], rel=0.01)
    assert own.worst_excess_pu < 5e-4
    assert none.worst_excess_pu > 0.005 or none.loss_kwh > 1.1 * own.loss_kwh


def test_a_winding_that_mixes_phases_is_refused_by_name():
    with pytest.raises(InputError, match=r"the delta winding of Transformer\.shops to bus 'shops'"):
        varmesh.track(HAMLET, STEADY, **ONLINE)


@pytest.mark.slow
def test_a_regulator_waits_for_its_own_delay(tmp_path):
    loads = [0.2, 0.2, *[1.5] * 10]
    rows = [{"time": at, "load": load, "pv": 1} for at, load in enumerate(loads)]
    taps = varmesh.track(script(tmp_path, REGULATED), rows, **ONLINE).positions["tap:reg"]
    assert taps[:7] == taps[:1] * 7 and taps[0] < taps[8] < taps[-1]


@pytest.mark.slow
def test_the_agents_do_not_hunt_with_regulators(tmp_path):
    path = script(tmp_path, f"{SERVED}\nbatchedit regcontrol..* r=3 x=9 ctprim=100 delay=3\n")
    rows = [{"time": at, "load": 0.5, "pv": 1} for at in (0, 20)]
    totals = varmesh.track(path, rows, warm_up_s=60, **ONLINE | {"v_max_pu": 1.05}).controllers
    assert totals["admm-online"].tap_steps == 0 and totals["admm-online"].worst_excess_pu < 1e-3


def test_the_sources_own_shapes_move_linearly(tmp_path):
    path = script(tmp_path, f"{SHAPED}set mode=daily stepsize=6h\n")
    options = {"algorithm": "examples.integral:Integral", "set": {"gain": 0}, "engine": "sim"}
    result = varmesh.track(
        path, day=1, hours="6-12", period_ms=3_600_000, warm_up_s=7200, **options
    )
    ramp = "edit loadshape.use npts=2 interval=0 hour=[6 12] mult=[0.3 0.4]"
    sun = "edit loadshape.sun npts=2 interval=0 hour=[6 12] mult=[0 0.9]"
    loss_kw = plain_day(path, [{}] * 6, ramp, sun, "set stepsize=1h hour=5")[0]
    assert result.controllers[result.algorithm].loss_kwh == pytest.approx(loss_kw.sum(), rel=1e-5)
    assert result.controllers["none"].loss_kwh == pytest.approx(loss_kw.sum(), rel=0.15)


@pytest.mark.parametrize("sun", [(0.3, 1), (1, 0.3)], ids=["rising", "falling"])
def test_a_curtailed_inverter_still_follows_the_sun(tmp_path, sun):
    seen = []

    class Trim(Controller):
        curtails = True

        def step(self, measured, inbox):
            seen.extend(each.p_kw for each in measured.inverters[:1])
            return Action(0.0, curtailed_kw=[1.0] * len(measured.inverters))

    rows = [{"time": 10 * i, "load": 1, "pv": pv} for i, pv in enumerate(sun)]
    options = ONLINE | {"algorithm": Trim, "curtail": True, "period_ms": 1000}
    varmesh.track(script(tmp_path, SUBSTATION), rows, **options)
    available_kw = [4000 * (sun[0] + (sun[1] - sun[0]) * at / 10) for at in range(1, 10)]
    assert seen[1:10] == pytest.approx([each - 1 for each in available_kw], abs=0.01)
