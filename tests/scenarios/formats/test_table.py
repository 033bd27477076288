import io
import json
import re
from dataclasses import replace
from datetime import date

import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.formats.table import write_table
from scenarios.reading import ReadOptions
from scenarios.sources import load_feeder, write_back
from varmesh.cli import main

HEADER = "bus,parent,r_ohm,x_ohm,p_load_kw,q_load_kvar,p_pv_kw,s_inverter_kva,v_nom_kv"
ROWS = "Süd,,,,,,,,12.66\n1,Süd,0.0922,0.047,1290.5,-40,10,12.5,\nCafé,1,0.493,1.864,90,40,0,0,\n"
CLEAN = f"{HEADER}\n{ROWS}"
FEEDER = Feeder(
    (
        Bus("Süd", v_nom_kv=12.66),
        Bus("1", "Süd", 0.0922, 0.047, 1290.5, -40.0, 10.0, 12.5),
        Bus("Café", "1", 0.493, 1.864, 90.0, 40.0),
    )
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED_AS = {
    "clean": CLEAN,
    "UTF-8 with a mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows code page": CLEAN.encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": GERMAN,
    "German thousands": GERMAN.replace("1290,5", "1.290,5"),
    "French thousands": GERMAN.replace("1290,5", "1\u202f290,5"),
    "English thousands": CLEAN.replace("1290.5", '"1,290.5"'),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "Excel's sep line": f"sep=;\n{GERMAN}",
    "upper case header": f"{HEADER.upper()}\n{ROWS}",
    "stray spaces": CLEAN.replace(",", " ,\xa0"),
    "units in brackets": CLEAN.replace("r_ohm", "R (Ω)").replace("p_load_kw", "P load [kW]"),
    "title": f'Feeder "South, by bus\nbus,by bus\n,,,\n{CLEAN}',
    "comments": f"# {HEADER}\n# measured, in May\n{ROWS}",
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,,\n  \n"),
    "extra columns": f"{HEADER},comment,x_coord\n" + ROWS.replace("\n", ',"a,\nb",1\n'),
    "pandas index": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "pandas float parents": CLEAN.replace("Café,1,", "Café,1.0,"),
    "decomposed accent in a parent": CLEAN.replace("1,Süd", "1,Su\u0308d"),
    "columns reversed": "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.splitlines()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line ending": CLEAN.rstrip("\n"),
    "no trailing commas": CLEAN.replace(",\n", "\n"),
    "typographic minus and exponent": CLEAN.replace("-40", "−4E+01"),
    "full-width digits": CLEAN.replace("12.66", "１２．６６"),
    "a row of units": f"{HEADER}\n-,,Ω,[ohm],kW,kVAr,kW,kVA,(kV)\n{ROWS}",
}

REFUSED = {
    "empty": ("", "empty"),
    "header only": (HEADER, "no rows"),
    "no header": (ROWS, "no header"),
    "binary": (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a text table"),
    "old workbook": (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
    "broken workbook": (b"PK\x03\x04abc", "not a readable xlsx"),
    "misspelt": (CLEAN.replace("p_pv_kw", "p_pv_kv"), "'p_pv_kv'; did you mean p_pv_kw"),
    "other unit": (CLEAN.replace("p_pv_kw", "P PV (MW)"), "did you mean p_pv_kw"),
    "no unit": (f"{HEADER},v_min\n{ROWS}", "did you mean v_min_pu"),
    "swapped letters": (f"{HEADER},tpa\n{ROWS}", "did you mean tap"),
    "missing column": (CLEAN.replace("x_ohm", "reactance"), "missing column: x_ohm"),
    "column twice": (f"{HEADER},R_OHM\n{ROWS}", "r_ohm appears twice"),
    "bare decimal commas": (CLEAN.replace(".", ","), "row 3: 13 cells under a header of 9"),
    "open quote": (CLEAN.replace("1,Süd", '"1,Süd'), "row 3: a quotation mark"),
    "unit in a cell": (CLEAN.replace(",90,", ",90 kW,"), "row 4.*p_load_kw: '90 kW' is not"),
    "a row of other units": (f"{HEADER}\n,,ohm,ohm,MW,,,,kV\n{ROWS}", "row 2.*p_load_kw: 'MW'"),
    "stray byte": (CLEAN.encode().replace("é".encode(), b"\xe9"), "row 4 .* not UTF-8"),
    "empty resistance": (CLEAN.replace("0.493", ""), "row 4.*r_ohm is empty"),
    "thousands or decimals": (GERMAN.replace(";90;", ";1.200;"), "could mean 1200 or 1.200"),
}


def load(tmp_path, content, **options):
    path = tmp_path / "feeder.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_feeder(path, **options)


def workbook_of_feeder():
    workbook = Workbook()
    workbook.active.append(["Notes on each bus"])
    sheet = workbook.create_sheet("South")
    for row in (
        ["Feeder South"],
        [],
        [None, *HEADER.title().split(",")],
        [None, "Süd", *[None] * 7, 12.66],
        [],
        [None, 1, "Süd ", "0,0922", 0.047, 1290.5, -40, 10, 12.5],
        [None, "Café", 1.0, 0.493, 1.864, 90, 40],
    ):
        sheet.append(row)
    return workbook


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_every_way_of_saving_gives_the_same_feeder(tmp_path, content):
    assert load(tmp_path, content) == FEEDER


@pytest.mark.parametrize(("content", "cause"), REFUSED.values(), ids=REFUSED)
def test_doubtful_tables_are_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, content)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Mühlstraße"),
        ("cp1252", "Niño"),
        ("cp1252", "Ærø – øst"),
        ("cp1250", "Łódź Śródmieście"),
        ("cp1251", "Подстанция Южная"),
        ("cp932", "みなみ変電所"),
        ("gbk", "城南变电站"),
        ("cp949", "남부변전소"),
    ],
)
def test_a_code_page_is_recognised_and_noted(tmp_path, encoding, name):
    feeder = load(tmp_path, CLEAN.replace("Süd", name).replace("é", "e").encode(encoding))
    assert feeder.buses[0].name == name
    assert encoding in feeder.notes[0]


def test_ignored_columns_are_noted_unless_switched_off(tmp_path):
    feeder = load(tmp_path, f"{HEADER},owner,#tap\n" + ROWS.replace("\n", ",x,9\n"))
    assert feeder == FEEDER
    assert feeder.notes == ("Ignored columns: 'owner'.",)


def test_a_row_that_is_cut_short_is_noted(tmp_path):
    assert "row 4" in load(tmp_path, CLEAN[:-8]).notes[0]


def test_all_problems_come_together_with_their_rows(tmp_path):
    rows = (
        "a,1,-1,1,1,1,,,\nb,1,1,1,nan,x,,,\n\nc,zz,1,1,1,1,5,4,\na,1,1,1,,,,,\nd,e,1,1\ne,d,1,1\n"
    )
    with pytest.raises(InputError) as caught:
        load(tmp_path, CLEAN + rows)
    expected = ["7 problems", "5.*negative", "6.*'x'", "6.*NaN", "8.*rating", "8.*orphan"]
    expected += ["9.*used in row 5", "10.*loop"]
    for line, pattern in zip(str(caught.value).splitlines(), expected, strict=True):
        assert re.search(pattern, line)


def test_a_workbook_is_searched_for_its_table(tmp_path):
    workbook_of_feeder().save(tmp_path / "f.xlsx")
    assert load_feeder(tmp_path / "f.xlsx") == FEEDER


@pytest.mark.parametrize(
    ("value", "cause"), [("=40+50", "no saved value"), (date(2024, 5, 1), "not a number")]
)
def test_workbook_cells_without_a_number_are_refused(tmp_path, value, cause):
    workbook = workbook_of_feeder()
    workbook["South"]["F7"] = value
    workbook.save(tmp_path / "f.xlsx")
    with pytest.raises(InputError, match=f"row 7.*p_load_kw.*{cause}"):
        load_feeder(tmp_path / "f.xlsx")


def test_two_feeders_in_a_workbook_are_refused(tmp_path):
    workbook = workbook_of_feeder()
    workbook.copy_worksheet(workbook["South"])
    workbook.save(tmp_path / "f.xlsx")
    with pytest.raises(InputError, match="'South', 'South Copy'"):
        load_feeder(tmp_path / "f.xlsx")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
@given(
    names=st.lists(
        st.text("=+-@'\"#,;\t\n 01.aé", min_size=1, max_size=5).map(str.strip).filter(bool),
        min_size=3,
        max_size=3,
        unique=True,
    ),
    value=st.floats(0.0, 1e5),
)
@settings(derandomize=True, deadline=None, max_examples=30)
def test_a_written_table_reads_back_the_same(tmp_path_factory, suffix, names, value):
    if suffix == ".xlsx":
        value = round(value, 6)  # a workbook holds 15 digits
    root, middle, leaf = names
    feeder = Feeder(
        (
            Bus(leaf, middle, value, 1.234, tap=1.025, v_nom_kv=0.4, v_min_pu=0.9),
            Bus(root, v_nom_kv=20.0, v_set_pu=1.0, q_shunt_kvar=-value),
            Bus(middle, root, p_pv_kw=value, s_inverter_kva=value, q_set_kvar=-value),
        )
    )
    path = tmp_path_factory.getbasetemp() / f"round{suffix}"
    write_table(feeder, path)
    assert load_feeder(path) == feeder


def test_optional_columns_are_written_only_where_used(tmp_path):
    write_table(FEEDER, tmp_path / "f.csv")
    assert (tmp_path / "f.csv").read_text("utf-8-sig") == CLEAN


def test_setpoints_and_assumed_inverters_are_written_back(tmp_path):
    feeder = load(tmp_path, GERMAN, reading=ReadOptions(pv_share=1.0))
    path = write_back(tmp_path / "feeder.csv", {"1": 2.5, "Café": -1.0}, tmp_path / "out", feeder)
    root, one, cafe = feeder.buses
    assert cafe.p_pv_kw == 90.0
    assert load_feeder(path).buses == (
        root,
        replace(one, q_set_kvar=2.5),
        replace(cafe, q_set_kvar=-1.0),
    )


def test_convert_never_overwrites_its_source(tmp_path):
    load(tmp_path, GERMAN)
    done = CliRunner().invoke(main, ["convert", *[str(tmp_path / "feeder.csv")] * 2])
    assert (done.exit_code, (tmp_path / "feeder.csv").read_text("utf-8")) == (2, GERMAN)


def test_convert_keeps_every_file_that_it_replaces(tmp_path):
    load(tmp_path, CLEAN)
    for old, backup in ("first", "out.csv.bak"), ("second", "out.csv.2.bak"):
        (tmp_path / "out.csv").write_text(old)
        paths = [str(tmp_path / name) for name in ("feeder.csv", "out.csv")]
        assert backup in CliRunner().invoke(main, ["convert", *paths]).stderr
        assert (tmp_path / backup).read_text() == old
    assert load_feeder(tmp_path / "out.csv") == FEEDER


def test_a_table_in_memory_reads_as_its_file():
    frame = pd.read_csv(io.StringIO(CLEAN))
    records = [{k: v for k, v in row.items() if v == v} for row in frame.to_dict("records")]
    for table in frame, frame.set_index("bus"), frame.convert_dtypes(), records:
        assert load_feeder(table) == FEEDER
    with pytest.raises(InputError, match=r"in memory: row 2 \(bus 'Café'\): r_ohm is negative"):
        load_feeder([*records[:2], records[2] | {"r_ohm": -1}])


def test_limits_ratings_and_prices_have_columns(tmp_path):
    header = f"{HEADER},q_min_kvar,q_max_kvar,s_max_kva,curtail_price,q_min"
    feeder = load(tmp_path, f"{header}\n" + ROWS.replace("12.5,", "12.5,,-2,9,1500,3"))
    one = feeder.local_data[1]
    assert (one.q_range_kvar, one.s_max_kva, one.curtail_price) == ((-2.0, 7.5), 1500.0, 3.0)
    assert "did you mean q_max_kvar" in load(tmp_path, f"{HEADER},q_max\n{ROWS}").notes[-2]


def test_kv_stands_in_for_a_missing_voltage_only(tmp_path):
    without = CLEAN.replace("v_nom_kv", "").replace("12.66", "")
    assert load(tmp_path, without, reading=ReadOptions(kv=12.66)) == FEEDER
    with pytest.raises(InputError, match=r"v_nom_kv is 12\.66, but --kv is 11"):
        load(tmp_path, CLEAN, reading=ReadOptions(kv=11))


def test_real_power_is_written_back(tmp_path):
    load(tmp_path, CLEAN)
    path = write_back(tmp_path / "feeder.csv", {"1": 12.0}, tmp_path, None, {"1": 3.5})
    assert load_feeder(path).buses[1] == replace(FEEDER.buses[1], p_pv_kw=3.5, q_set_kvar=12.0)
    with pytest.raises(InputError, match="0 to 10 kW available"):
        write_back(tmp_path / "feeder.csv", {"1": 0.0}, tmp_path, None, {"1": 11.0})


def test_flow_names_an_overloaded_line(tmp_path):
    load(tmp_path, f"{HEADER},s_max_kva\n" + ROWS.replace("12.5,", "12.5,,1000"))
    command = ["flow", str(tmp_path / "feeder.csv")]
    assert (
        "137.2 % on the line to bus '1', which is over" in CliRunner().invoke(main, command).stdout
    )
    document = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)
    loadings = [bus["loading_percent"] for bus in document["buses"]]
    assert loadings == [None, document["max_loading_percent"], None]
