"""The model of each kind of element, against OpenDSS's own power flow."""

from itertools import product

import pytest

import varmesh
from scenarios.errors import InputError, VoltageCollapseError
from scenarios.formats.opendss.reader import read_script
from scenarios.models import solve_flow
from scenarios.reading import ReadOptions
from scenarios.three_phase.powerflow import three_phase_flow
from tests.three_phase.circuits import (
    HAMLET,
    STREET,
    assert_meets,
    distopf_case,
    hamlet,
    in_opendss,
    read,
)

WIRINGS = [
    ("bus1=end", 12.47),
    ("bus1=end conn=delta", 12.47),
    ("bus1=end.2 phases=1", 7.2),
    ("bus1=end.3.1 phases=1 conn=delta", 12.47),
    ("bus1=end.1.2 phases=2", 12.47),
    ("bus1=end.1.2.3 phases=2 conn=delta", 12.47),
]
MODELS = [
    *(f"load.N model={model} kw=9 kvar=4" for model in (1, 2, 3, 5, 6, 7)),
    "load.N model=4 cvrwatts=0.7 cvrvars=2.6 kw=9 kvar=4",
    "load.N model=8 zipv=[0.2 0.3 0.5 0.6 -0.3 0.7 0.55] kw=9 pf=-0.9",
    "load.N status=fixed kva=9 pf=0.8",
    *(f"generator.N model={model} kw=9 kvar=4" for model in (1, 2, 4, 5, 7)),
    "storage.N kwrated=9 kva=10 kwhrated=99 %stored=50 state=charging",
    *(f"pvsystem.N pmpp=9 kva=12 kvar=4 {how}" for how in ("", "model=2", "limitcurrent=yes")),
]


def test_a_feeder_with_one_of_everything():
    flow = varmesh.flow(hamlet())
    assert_meets(flow, *in_opendss(HAMLET))
    labels = {node.label for node in flow.nodes if node.held_pu}
    assert {"pump.1-2", "pump.3-1", "house.2", "lane.3"} <= labels
    assert [node.label for node in flow.nodes if not node.held_pu] == ["shops.4", "lane.4"]
    assert any("frozen" in note for note in hamlet().notes)


def test_setpoints_move_the_flow_as_in_opendss():
    names = [each.device.name for each in hamlet().inverters]
    q_kvar = [(-1) ** i * 0.2 * each.rating_kva for i, each in enumerate(hamlet().inverters)]
    edits = [f"edit pvsystem.{name} kvar={q}" for name, q in zip(names, q_kvar, strict=True)]
    assert_meets(three_phase_flow(hamlet(), q_kvar), *in_opendss(HAMLET, *edits))
    barn = hamlet().inverters[names.index("barn")]
    assert (barn.q_min_kvar, barn.q_max_kvar, barn.available_kw) == (-120, 150, 420)


@pytest.mark.parametrize("model", ["powerflow", pytest.param("admittance", marks=pytest.mark.slow)])
def test_every_model_in_every_wiring_and_range_of_voltage(tmp_path, model):
    # Rating a device for another voltage puts it below Vlowpu, below, within and above its range.
    devices = [
        f"new {model.replace('.N', f'.n{i}')} {wiring} kv={kv / u}"
        for i, (model, (wiring, kv), u) in enumerate(product(MODELS, WIRINGS, (0.4, 0.8, 1, 1.2)))
    ]
    feeder = read(
        tmp_path, STREET + "\n".join([*devices, f"set loadmult=0.8 year=3 loadmodel={model}"])
    )
    assert_meets(solve_flow(feeder, feeder.as_given), *in_opendss(tmp_path / "feeder.dss"))


def test_awkward_transformers_and_open_conductors(tmp_path):
    feeder = read(
        tmp_path,
        STREET
        + """
        new transformer.three windings=3 buses=[end low third] conns=[wye wye delta]
        ~ kvs=[12.47 4.16 0.48] kvas=[900 600 300]
        new load.low bus1=low.2 phases=1 kv=2.4 kw=90
        new load.third bus1=third conn=delta kv=0.48 kw=120
        new transformer.lead phases=1 buses=[end.1 open.1.2] kvs=[7.2 0.48] kvas=[99 99]
        new transformer.lag phases=1 buses=[end.2 open.2.3] kvs=[7.2 0.48] kvas=[99 99]
        new load.open bus1=open conn=delta kv=0.48 kw=70
        new transformer.light phases=1 windings=3 buses=[end.1 high.1.0 high.0.2]
        ~ kvs=[7.2 0.12 0.12] kvas=[50 50 50]
        new transformer.power phases=1 buses=[end.2 high.2.3] kvs=[7.2 0.24] kvas=[25 25]
        new load.high bus1=high conn=delta kv=0.24 kw=20
        new transformer.floating buses=[end.1.2.3.4 adrift] kvs=[12.47 0.48] kvas=[99 99]
        new autotrans.auto buses=[end auto] conns=[series wye] kvs=[12.47 4.16] kvas=[500 500]
        new load.auto bus1=auto kv=4.16 kw=200
        new reactor.series bus1=end bus2=choked r=0.2 x=3
        new reactor.shunt bus1=choked kv=12.47 kvar=90 rp=9000
        new line.twin_1 bus1=choked bus2=cut
        new line.twin_2 bus1=cut bus2=choked length=2
        new line.blown bus1=cut bus2=dark c1=0 c0=0
        new load.dark bus1=dark kv=12.47 kw=60
        new line.island bus1=cut bus2=island
        set voltagebases=[12.47 4.16 0.48 0.24]
        calcvoltagebases
        setkvbase open kvll=0.48
        setkvbase high kvll=0.24
        open line.blown 1 2
        open line.island 1
        """,
    )
    flow = solve_flow(feeder, feeder.as_given)
    assert_meets(flow, *in_opendss(tmp_path / "feeder.dss"))
    assert {n.bus for n in flow.nodes if n.to_phase} == {"third", "open", "high", "adrift"}
    assert [n.label for n in flow.nodes if not n.held_pu] == ["end.4", "dark.2"]
    assert 0.9 < flow.v_min_pu < flow.v_max_pu < 1.01
    assert "Left out 1 bus with no supply: island." in feeder.notes


def test_placed_inverters_sit_on_their_loads_phases(tmp_path):
    lateral = "new load.b bus1=end.2 phases=1 kv=7.2 kw=100\n"
    feeder = read(tmp_path, STREET + lateral, pv_share=1.0, pv_kw=500.0, rating_factor=1.2)
    assert [(x.device.legs, x.available_kw, x.rating_kva) for x in feeder.inverters] == [
        (((0, -1), (1, -1), (2, -1)), pytest.approx(450), pytest.approx(540)),
        (((1, -1),), pytest.approx(50), pytest.approx(60)),
    ]


def test_unbalance_and_loading_follow_their_definitions():
    flow = varmesh.flow(hamlet())
    nodes = [n for n in flow.nodes if n.bus == "pump"]
    squares = [n.held_pu**2 for n in nodes]
    root = (3 - 6 * sum(s * s for s in squares) / sum(squares) ** 2) ** 0.5
    by_magnitudes = 100 * ((1 - root) / (1 + root)) ** 0.5
    assert flow.unbalance_percent[hamlet().ids["pump"]] == pytest.approx(by_magnitudes, rel=1e-6)
    # The lateral carries about 420 − 180 − 13 kW and 75 kvar at 7.2 kV, and is rated 100 A.
    assert {x.name: x.percent for x in flow.loadings}["Line.farm"] == pytest.approx(33, abs=1)


def test_a_flow_without_a_solution_says_so():
    with pytest.raises(VoltageCollapseError):
        three_phase_flow(hamlet(), [float("nan")] * len(hamlet().inverters))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
        "4Bus-YD-Bal/4Bus-YD-Bal.DSS",
        "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
        "34Bus/ieee34Mod1.dss",
        "ieee13_dss/IEEE13Nodeckt.dss",
        "rahul123/ieee123master_base.dss",
        "triplex_pv/triplex_pv.dss",
    ],
)
def test_public_feeders(name, tmp_path):
    # OpenDSS alone would write its reports beside the script, so it gets a copy without them.
    source = distopf_case(name)
    for path in source.parent.iterdir():
        if path.is_file():
            lines = path.read_bytes().splitlines()
            kept = (
                x for x in lines if not x.strip().lower().startswith((b"show", b"export", b"plot"))
            )
            (tmp_path / path.name).write_bytes(b"\n".join(kept))
    flow = varmesh.flow(read_script(source, ReadOptions()))
    assert_meets(flow, *in_opendss(tmp_path / source.name))


@pytest.mark.slow
def test_a_public_feeder_with_closed_ties_is_refused():
    with pytest.raises(InputError, match=r"Line.\w+ closes a loop through the buses"):
        read_script(distopf_case("ieee123_dss/IEEE123Master.dss"), ReadOptions())
