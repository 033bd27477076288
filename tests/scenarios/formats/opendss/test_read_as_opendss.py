"""Options, controls and odd wirings in a script: each gives OpenDSS's answer, or is named."""

import re

import pytest

import varmesh
from tests.three_phase.circuits import (
    KINDS,
    STREET,
    assert_meets,
    in_opendss,
    new_context,
    script,
)

slow = pytest.mark.slow
SUNNY = (
    STREET.replace("r1=0.5 x1=0.8 r0=1 x0=2", "r1=3 x1=4 r0=5 x0=8")
    + """new pvsystem.roof bus1=end kv=12.47 pmpp=4000 kva=4300
new xycurve.watts npts=4 xarray=[0 1 1.08 2] yarray=[1 1 0 0]
new xycurve.vars npts=4 xarray=[0.92 0.98 1.02 1.08] yarray=[0.44 0 0 -0.44]
new xycurve.falling npts=2 xarray=[0 1] yarray=[0 -0.3]
set maxcontroliter=500
"""
)
BATTERY = "new storage.s bus1=end kv=12.47 kwrated=400 kva=500 kwhrated=900 %stored=80\n"
RING = """new circuit.ring basekv=12.47 bus1=grid
new line.a bus1=grid bus2=a length=2
new line.b bus1=a bus2=b length=2
new line.c bus1=grid bus2=c length=2
new line.d bus1=c bus2=b length=3
new load.a bus1=a kw=500
new load.b bus1=b kw=900
new load.c bus1=c kw=700
new pvsystem.p bus1=b pmpp=100 kva=300
"""
BASES = "set voltagebases=[12.47]\ncalcvoltagebases\n"


def run(source, **options):
    return varmesh.run(source, engine="sim", **options)


def written_loss_kw(folder):
    """OpenDSS's loss for the script that a run wrote."""
    dss = new_context()
    dss.Text.Command(f'redirect "{next(folder.glob("*_setpoints.dss"))}"')
    return dss.Circuit.Losses()[0] / 1000


@pytest.mark.parametrize(
    ("name", "loss_kw", "note"),
    [
        ("invcontrol.dss", 19.4875, "InvControl.ic settled"),
        ("regulators-on-own-buses.dss", 24.9203, ""),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("controlmode-off.dss", 20.7098, "ControlMode=Off, so these do not act"),
                ("positive-sequence.dss", 15.0402, "the loss is that of all three phases"),
                ("shape-at-one-hour.dss", 20.7098, "at hour 18"),
                ("shape-at-one-hour.dss", 20.7098, "The load shapes of 4 elements are not used"),
                ("nul-byte.dss", 22.0383, ""),
                ("base-frequency.dss", 20.7098, ""),
                ("keeplist.dss", 20.7098, ""),
                ("master.txt", 36.1366, ""),
                ("growthshape.dss", 28.6861, ""),
                ("loadmodel-admittance.dss", 18.3588, ""),
            ]
        ),
    ],
)
def test_the_flow_is_opendss_own(name, loss_kw, note):
    feeder = varmesh.load(KINDS / name)
    assert varmesh.flow(feeder).loss_kw == pytest.approx(loss_kw, abs=1e-4)
    assert note in " ".join(feeder.notes)


@slow
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pf-in-percent.dss", "line 9: PVSystem.pv has pf=100"),
        ("source-at-50hz.dss", "line 2: .*frequency=50.* base frequency of 60"),
    ],
)
def test_a_slip_is_named(name, message):
    with pytest.raises(varmesh.InputError, match=message):
        varmesh.load(KINDS / name)


@slow
@pytest.mark.parametrize(
    "text",
    [
        "set algorithm=newton genmult=0.5\nnew generator.g bus1=end kw=300",
        "new load.x bus1=end xfkva=500\nset allocationfactors=0.7 %growth=(2 3 +) year=3",
        "new growthshape.g npts=1 year=[1] mult=[1.1]\nload.end.growth=g model=6\nset year=3",
        "new load.x bus1=end kw=200 status=exempt\nset loadmult=0.6",
        "solve mode=direct\nset mode=snap",
        "makeposseq\ncalcv",
        BATTERY + "new storagecontroller.c element=line.main kwtarget=700",
        "new generator.g bus1=end kw=50\nnew gendispatcher.d element=line.main kwlimit=500",
    ],
)
def test_options_and_dispatch_are_honoured(tmp_path, text):
    path = script(tmp_path, f"{STREET}new pvsystem.p bus1=end pmpp=50 kva=90\n{text}")
    assert_meets(varmesh.flow(path), *in_opendss(path))
    assert run(path).verified


@slow
@pytest.mark.parametrize("solved", ["", "solve"])
@pytest.mark.parametrize(
    "control",
    [
        "invcontrol.i mode=voltwatt voltwatt_curve=watts",
        "invcontrol.i combimode=vv_vw voltwatt_curve=watts vvc_curve1=vars",
        "invcontrol.i mode=wattvar wattvar_curve=falling",
        "expcontrol.e vreg=1 slope=30 deltaq_factor=0.2",
    ],
)
def test_a_run_takes_the_inverters_from_their_control(tmp_path, control, solved):
    path = script(tmp_path, f"{SUNNY}new {control}\n{solved}")
    assert varmesh.flow(path).loss_kw == pytest.approx(in_opendss(path)[0], rel=2e-3)
    taken = run(path, v_max_pu=1.1, out=tmp_path / "out")
    plain = run(script(tmp_path, SUNNY, "plain.dss"), v_max_pu=1.1)
    assert taken.verified
    assert "the agents take the inverters over" in " ".join(taken.notes)
    assert taken.loss_kw == pytest.approx(plain.loss_kw, rel=1e-6)
    assert written_loss_kw(tmp_path / "out") == pytest.approx(plain.loss_kw, rel=1e-5)


@slow
def test_an_inverter_control_that_never_settles_is_left_out(tmp_path):
    steep = "new xycurve.steep npts=4 xarray=[0 1.03 1.031 2] yarray=[1 1 -1 -1]\n"
    control = "new invcontrol.i mode=voltvar vvc_curve1=steep deltaq_factor=1\nsolve"
    result = run(script(tmp_path, SUNNY + steep + control), v_max_pu=1.1)
    assert result.verified
    assert "never settling in OpenDSS: InvControl.i" in " ".join(result.notes)


@slow
@pytest.mark.parametrize(
    "wiring",
    [
        # One phase goes straight on, and the others by a bus or two of their own.
        """new line.s1 phases=1 bus1=end.1 bus2=far.1
        new line.s2 phases=1 bus1=end.2 bus2=in2.2
        new transformer.r2 phases=1 buses=[in2.2 far.2] kvs=[7.2 7.3] kvas=[900 900] xhl=1
        new line.s3 phases=1 bus1=end.3 bus2=in3.3
        new line.t3 phases=1 bus1=in3.3 bus2=out3.3
        new load.between phases=1 bus1=out3.3 kv=7.2 kw=40
        new line.u3 phases=1 bus1=out3.3 bus2=far.3""",
        # An open delta, with its common phase on a jumper.
        """new line.s1 phases=2 bus1=end.1.2 bus2=in1.1.2
        new line.s3 phases=2 bus1=end.3.2 bus2=in3.3.2
        new transformer.r1 phases=1 buses=[in1.1.2 far.1.2] kvs=[12.47 12.6] kvas=[900 900] xhl=1
        new transformer.r3 phases=1 buses=[in3.3.2 far.3.2] kvs=[12.47 12.6] kvas=[900 900] xhl=1
        new line.jumper phases=1 bus1=end.2 bus2=far.2""",
    ],
)
def test_phases_may_part_and_meet_again(tmp_path, wiring):
    rest = "new line.on bus1=far bus2=last\nnew load.last bus1=last conn=delta kw=300 kvar=200\n"
    path = script(tmp_path, f"{STREET}{wiring}\n{rest}new pvsystem.p bus1=last kva=600\n{BASES}")
    assert_meets(varmesh.flow(path), *in_opendss(path))
    assert run(path).verified


@slow
@pytest.mark.parametrize(
    ("more", "opened"),
    [
        ("", "1 loop where the least current flows: Line.d."),
        ("line.b.switch=yes", "1 loop where the least current flows: Line.b."),
        ("new line.tie phases=1 bus1=a.2 bus2=c.2 length=9", "2 loops .*: Line.tie, Line.d."),
    ],
)
def test_loops_open_where_the_least_current_flows(tmp_path, more, opened):
    path = script(tmp_path, f"{RING}{more}\n{BASES}")
    with pytest.raises(varmesh.InputError, match=r"closes a loop .* --open-loops"):
        varmesh.load(path)
    result = run(path, open_loops=True, pv_share=1.0, out=tmp_path / "out")
    assert (result.verified, result.limits_held) == (True, True)
    assert any(re.fullmatch(f"Opened {opened}", note) for note in result.notes)
    assert written_loss_kw(tmp_path / "out") == pytest.approx(result.loss_kw, rel=1e-5)


def test_a_rating_that_repeats_the_power_is_raised():
    result = run(KINDS / "kva-equals-pmpp.dss", rating_factor=1.5)
    assert result.inverters[0].q_kvar == pytest.approx(559.02, abs=0.01)
    assert result.loss_kw == pytest.approx(12.8937, abs=1e-4)


@slow
def test_a_higher_rating_gives_no_more_real_power_and_keeps_kvarmax(tmp_path):
    clipped = run(KINDS / "pmpp-above-kva.dss", rating_factor=1.1, v_max_pu=1.1)
    assert clipped.inverters[0].p_kw == pytest.approx(5000)
    assert clipped.comparison["none"].loss_kw == pytest.approx(205.5045, abs=1e-4)
    limited = run(KINDS / "kvarmax-with-rating-factor.dss", rating_factor=1.5)
    assert limited.inverters[0].q_kvar == pytest.approx(100, abs=0.01)
    # At three times the kVA this inverter would be less efficient, and below its cut-out.
    curve = "new xycurve.e npts=3 xarray=[0.1 0.5 1.2] yarray=[0.5 0.7 0.98]\n"
    pv = "new pvsystem.p bus1=end pmpp=600 kva=500 effcurve=e %cutin=50 %cutout=50"
    feeder = varmesh.load(script(tmp_path, STREET + curve + pv), rating_factor=3)
    assert (feeder.buses[1].p_pv_kw, feeder.buses[1].s_inverter_kva) == pytest.approx((500, 1500))


@slow
def test_curtailment_on_a_positive_sequence_is_priced_as_on_three_phases(tmp_path):
    three = run(script(tmp_path, SUNNY), curtail=True, curtail_price=0.05)
    # MakePosSeq leaves Pmpp as it is.
    third = "makeposseq\ncalcv\npvsystem.roof.pmpp=(4000 3 /)"
    one = run(script(tmp_path, SUNNY + third), curtail=True, curtail_price=0.05)
    assert one.verified
    assert 3 * one.curtailed_kw == pytest.approx(three.curtailed_kw, rel=1e-3)
    assert one.loss_kw == pytest.approx(three.loss_kw, rel=1e-3)


@pytest.mark.parametrize(
    "source",
    [
        KINDS / "unfed-node.dss",
        pytest.param(
            f"{STREET}new line.x bus1=end bus2=far\nnew load.typo bus1=far\n{BASES}open line.x 1",
            marks=slow,
        ),
    ],
)
def test_limits_do_not_hold_for_a_load_without_supply(tmp_path, source):
    result = run(script(tmp_path, source) if isinstance(source, str) else source)
    assert result.limits_held is False
    assert "No supply reaches Load.typo" in result.warnings[0]


@slow
@pytest.mark.parametrize(
    "limit", ["%pminnovars=80", "%pminkvarmax=90", "%pminnovars=30 %pminkvarmax=90 pmpp=6000"]
)
@pytest.mark.parametrize("v_max_pu", [1.005, 1.04])
def test_a_curtailed_inverter_is_asked_only_for_kvar_that_it_gives(tmp_path, limit, v_max_pu):
    text = (KINDS / "pminnovars.dss").read_text().replace("%pminnovars=80", limit)
    result = run(script(tmp_path, text), curtail=True, v_max_pu=v_max_pu)
    assert (result.verified, result.limits_held) == (True, True)
    assert result.check.opendss.v_max_pu == pytest.approx(v_max_pu, abs=1e-5)
