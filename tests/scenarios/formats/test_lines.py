"""Tables of lines, in the layouts in which feeders are published."""

import json
import random
import shutil

import pandas as pd
import pytest
from click.testing import CliRunner
from openpyxl import Workbook

import varmesh
from scenarios.files import csv_text
from tests.support import BARAN_WU, DATA
from varmesh.cli import main

INPUTS = DATA / "inputs"
LINES = [bus for bus in varmesh.load(BARAN_WU).buses if bus.parent is not None]
TIES = [(7, 20, 2.0), (8, 14, 2.0), (11, 21, 2.0), (17, 32, 0.5), (24, 28, 0.5)]
BASE_OHM = 12.66**2 / 100
SMALL = (INPUTS / "from-to.csv").read_text()
ROWS = SMALL.split("\n", 1)[1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(content, **options):
    with open("lines.csv", "wb") as file:  # noqa: PTH123
        file.write(content if isinstance(content, bytes) else content.encode())
    return varmesh.load("lines.csv", **options)


def loss_kw(feeder):
    return round(varmesh.flow(feeder).loss_kw, 4)


def with_columns(header, first, second):
    lines = SMALL.splitlines()
    return "\n".join(map(",".join, zip(lines, (header, first, second), strict=True)))


def test_the_samples_give_their_loss():
    apart = varmesh.load(
        INPUTS / "two-tables-lines.csv", kv=11, loads=INPUTS / "two-tables-loads.csv"
    )
    for feeder in apart, varmesh.load(INPUTS / "from-to.csv", kv=11):
        assert (loss_kw(feeder), round(varmesh.flow(feeder).v_min_pu, 6)) == (44.3334, 0.959636)
    assert "'R' as resistance in ohm" in apart.notes[0]
    assert "'P (MW)' as real load in MW" in " ".join(apart.notes)


def in_one_table_with_ties():
    rows = [(b.parent, b.name, b.r_ohm, b.x_ohm, b.p_load_kw, b.q_load_kvar, 1) for b in LINES]
    rows += [(a, b, ohm, ohm, "-", "-", 0) for a, b, ohm in TIES]
    header = ("Sending node", "Receiving node", "R(Ω)", "X(Ω)", "PL(kW)", "QL(kVAr)", "Status")
    return load(csv_text(header, rows), kv=12.66)


def shuffled_and_turned_in_watts():
    rng = random.Random(0)
    rows = [
        (
            *rng.sample([b.parent, b.name], 2),
            b.r_ohm,
            b.x_ohm,
            1e3 * b.p_load_kw,
            1e3 * b.q_load_kvar,
        )
        for b in rng.sample(LINES, len(LINES))
    ]
    return load(csv_text(("from", "to", "r", "x", "p", "q"), rows), kv=12.66, power_unit="W")


def on_two_sheets_in_per_unit():
    book = Workbook()
    lines, loads = book.active, book.create_sheet("Bus data")
    for row in ["Base MVA = 100, base kV = 12.66"], ["fbus", "tbus", "r (p.u.)", "x (p.u.)"]:
        lines.append(row)
    for row in ["bus_i", "type", "Pd", "Qd"], [None, None, "MW", "MVAr"], [0, 3, 0, 0]:
        loads.append(row)
    for b in LINES:
        lines.append([int(b.name), int(b.parent), b.r_ohm / BASE_OHM, b.x_ohm / BASE_OHM])
        loads.append([int(b.name), 1, b.p_load_kw / 1e3, b.q_load_kvar / 1e3])
    loads.append(["Total", None, 3.715, 2.3])
    book.save("feeder.xlsx")
    return varmesh.load("feeder.xlsx")


def side_by_side_in_memory():
    lines = [{"From": b.parent, "To": b.name, "R": b.r_ohm, "X": b.x_ohm} for b in LINES]
    loads = [{"Bus": b.name, "kW": b.p_load_kw, "kvar": b.q_load_kvar} for b in reversed(LINES)]
    return varmesh.load(pd.DataFrame(lines).join(pd.DataFrame(loads)), kv=12.66)


@pytest.mark.parametrize(
    "layout",
    [
        in_one_table_with_ties,
        shuffled_and_turned_in_watts,
        on_two_sheets_in_per_unit,
        side_by_side_in_memory,
    ],
)
def test_baran_and_wu_lose_the_published_power_in_any_layout(layout):
    assert round(loss_kw(layout()), 2) == 202.68


def test_loads_stay_at_their_buses_when_other_lines_are_open():
    """The configuration of least loss, with the published 139.55 kW."""
    opened = {"7", "9", "14", "32"}
    rows = [
        (b.parent, b.name, b.r_ohm, b.x_ohm, b.p_load_kw, b.q_load_kvar, b.name not in opened)
        for b in LINES
    ]
    rows += [(a, b, ohm, ohm, 0, 0, a != 24) for a, b, ohm in TIES]
    header = ("from", "to", "R", "X", "P [kW]", "Q [kvar]", "closed")
    assert round(loss_kw(load(csv_text(header, rows), kv=12.66)), 2) == 139.55

    meshed = csv_text(header[:-1], [row[:-1] for row in rows])
    with pytest.raises(varmesh.InputError, match=r"a loop runs through row.*--open-loops"):
        load(meshed, kv=12.66)
    assert 139.5 < loss_kw(load(meshed, kv=12.66, open_loops=True)) < 141.0


SAME = {
    "UTF-16 and tabs": SMALL.replace(",", "\t").encode("utf-16"),
    "German": SMALL.replace(",", ";").replace(".", ",").encode("cp1252"),
    "upper case": SMALL.upper(),
    "units below": f"From,To,R,X,Load,\n,,ohm,ohm,P (kW),Q (kvar)\n{ROWS}",
    "words": "Start,End,Resistance,Reactance,Real power (kW),"
    f"Reactive load at receiving end (kVAR)\n{ROWS}",
    "per length": "from,to,r_ohm_per_km,X (Ω/km),Length (m),kW,kvar\n"
    "1,2,3,2.4,500,900,400\n2,3,1,0.7,2000,600,300",
    "base in the header": "from,to,R (pu on 121 MVA),X (% on 121 MVA),MW,Mvar\n"
    "1,2,1.5,120,.9,.4\n2,3,2,140,.6,.3",
    "power factor": "from,to,R,X,P (kW),PF\n1,2,1.5,1.2,900,0.91381155\n2,3,2,1.4,600,0.89442719",
    "two units": with_columns("R (pu),MW Load", "1.2397,0.9", "1.6529,0.6"),
    "names in two cases": SMALL.replace("1,2,", "Total,Mill,", 1).replace("2,3,", "MILL,Farm,"),
    "names that differ by case": SMALL.replace("1,2,", "s,a,", 1).replace("2,3,", "a,A,"),
    "results beside": with_columns("P loss (kW),Conductor", "30,Dog", "9,Mink"),
    "a tie": with_columns("Type", "section", "section") + "\n1,3,1,1,,,Tie",
}
REFUSED = {
    "no voltage": (SMALL, {"kv": None}, "give it in kV with --kv"),
    "no unit": (f"from,to,R,X,P,Q\n{ROWS}", {}, "'P', 'Q' have no unit.*--power-unit"),
    "another unit": (SMALL, {"power_unit": "MW"}, "--power-unit MW is for columns without"),
    "no base": (SMALL.replace("ohm", "pu"), {}, "no base; give it with --base-mva"),
    "needless base": (SMALL, {"base_mva": 10}, "no column is in per unit"),
    "no loads": ("from,to,R,X\n1,2,1,1", {}, "has no loads.*--loads"),
    "loads twice": (SMALL, {"loads": INPUTS / "two-tables-loads.csv"}, "keep one"),
    "no from": (SMALL.replace("From Bus", "Origin"), {}, "missing column: from;"),
    "no reactance": (SMALL.replace("X (ohm)", "Z"), {}, "missing column: X"),
    "unknown power": (
        with_columns("Wind (kW)", "0", "50"),
        {},
        "'Wind \\(kW\\)' is not understood",
    ),
    "unknown status": (with_columns("Status", "1", "2"), {}, "row 3: the status '2'"),
    "island": (SMALL.replace("2,3,", "22,3,"), {}, "no closed line leads .* '3', '22'"),
    "first row turned": (
        SMALL.replace("1,2,", "2,1,", 1),
        {},
        "could be bus '2', '1'.*--substation",
    ),
    "unknown substation": (SMALL, {"substation": "9"}, "no line ends at bus '9'"),
    "empty resistance": (SMALL.replace("2.0", ""), {}, "row 3: R is empty"),
    "not a number": (SMALL.replace("600", "nan"), {}, "row 3: 'P \\(kW\\)' is nan"),
    "two voltages": (f"Base 12.66 kV\n{SMALL}", {}, "states 12.66 kV, but --kv is 11"),
    "unknown bus": ("from,to,R,X\n1,2,1,1", {"loads": [{"bus": 3, "kW": 1, "kvar": 1}]}, "bus '3'"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_other_ways_of_writing_give_the_same_loss(content):
    assert loss_kw(load(content, kv=11)) == 44.3334


@pytest.mark.parametrize(("content", "options", "cause"), REFUSED.values(), ids=REFUSED)
def test_doubtful_tables_are_refused_with_the_cause(content, options, cause):
    with pytest.raises(varmesh.InputError, match=cause):
        load(content, **{"kv": 11} | options)


def test_the_loads_may_give_the_substations_voltage():
    header = ("Bus ID", "Bus name", "Type", "Vm", "kW", "kvar")
    rows = (1, "A", "PQ", 0.9, 5, 2), (2, "B", "Slack", 1.03, 0, 0)
    loads = [dict(zip(header, row, strict=True)) for row in rows]
    one, two = load("from,to,R,X\n1,2,1,1", kv=11, loads=loads).buses
    assert (one.parent, one.v_set_pu, two.v_set_pu) == ("2", None, 1.03)


def test_a_sheet_of_generators_is_not_skipped():
    with pd.ExcelWriter("feeder.xlsx") as book:
        pd.read_csv(INPUTS / "from-to.csv").to_excel(book, sheet_name="lines")
        pd.DataFrame({"bus": [3], "Pg (kW)": [200]}).to_excel(book, sheet_name="DG")
    with pytest.raises(varmesh.InputError, match="the sheet 'DG' holds generators"):
        varmesh.load("feeder.xlsx", kv=11)


def test_substations_can_be_named():
    two = SMALL.replace("1,2,", "2,1,", 1) + "5,4,1.5,1.2,900,400\n5,6,2.0,1.4,600,300\n"
    assert loss_kw(load(two, kv=11, substation=[1, 4])) == pytest.approx(2 * 44.3334, abs=2e-4)


def test_inverters_capacitors_charging_and_ratings_count():
    header = "PV (kW),Inverter (kVA),q_max_kvar,Qc (kvar),B (µS),Imax (A)"
    far = load(with_columns(header, ",,,,,", "80,100,20,50,100,200"), kv=11).local_data[2]
    assert (far.p_net_kw, far.q_range_kvar) == (520.0, (-60.0, 20.0))
    assert far.q_shunt_kvar == pytest.approx(-50.0 - 11.0**2 * 0.05)
    assert far.s_max_kva == pytest.approx(3**0.5 * 11 * 200, rel=1e-3)


def test_the_options_reach_every_command(tmp_path):
    def cli(line):
        done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    shutil.copytree(INPUTS, "in")
    (tmp_path / "in" / "run.toml").write_text(
        'feeder = "two-tables-lines.csv"\nloads = "two-tables-loads.csv"\nkv = 11\nsubstation = 1\n'
        "pv_share = 1\n"
    )
    result = json.loads(cli("run in/run.toml --engine sim --algorithm sweep --out out --json"))
    assert loss_kw("out/two-tables-lines_setpoints.csv") == round(result["loss_kw"], 4)
    cli("compose in/run.toml --out composed")
    assert varmesh.load("composed/scenario.toml") == varmesh.load("in/run.toml")
    cli("split in/run.toml --host 127.0.0.1 --out nodes")
    assert "44.3334" in cli("flow in/two-tables-lines.csv --loads in/two-tables-loads.csv --kv 11")


def test_loads_in_memory_are_kept_in_the_result():
    lines, loads = (pd.read_csv(INPUTS / f"two-tables-{name}.csv") for name in ("lines", "loads"))
    result = varmesh.run(lines, loads=loads, kv=11, engine="sim", algorithm="sweep")
    assert round(result.loss_kw, 4) == 44.3334
    assert json.loads(result.to_json())["settings"]["loads"][1]["P (MW)"] == 0.9
