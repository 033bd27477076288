import math
from dataclasses import replace

import pytest

from scenarios.errors import InputError
from scenarios.feeder import Bus, Feeder
from scenarios.reading import ReadOptions
from scenarios.sources import load_feeder, write_back
from scenarios.validation import validate
from tests.support import BARAN_WU

ROOT = Bus("root", v_nom_kv=10.0)
LEAF = Bus("leaf", "root", 1.0, 1.0)
CHAIN = Feeder((ROOT, *(Bus(f"b{i}", "root", 1.0, 1.0, p_load_kw=float(i)) for i in range(21))))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"r_ohm": -1.0}, "r_ohm is negative"),
        ({"x_ohm": math.nan}, "x_ohm is NaN"),
        ({"p_load_kw": math.inf}, "p_load_kw is inf, outside"),
        ({"q_load_kvar": 1e200}, "outside"),
        ({"v_nom_kv": 12470.0}, "v_nom_kv is 12470.0, outside"),
        ({"tap": 0.0}, "tap is 0.0"),
        ({"r_ohm": "1"}, "not a number"),
        ({"p_pv_kw": 2.0, "s_inverter_kva": 1.0}, "above the inverter's rating"),
        ({"p_pv_kw": 2.0}, "--rating-factor"),
        ({"v_min_pu": 1.05, "v_max_pu": 1.0}, "not below"),
        ({"v_set_pu": 1.0}, "substations only"),
        ({"q_min_kvar": 2.0, "q_max_kvar": -2.0, "s_inverter_kva": 5.0}, "absorbing is negative"),
        ({"q_max_kvar": 2.0}, "give s_inverter_kva"),
        ({"s_max_kva": -1.0}, "s_max_kva is -1.0, outside"),
        ({"curtail_price": -1.0}, "curtail_price is negative"),
        ({"rated_ends": ((1.0, 0.0),)}, "rated_ends"),
        ({"parent": "roof"}, "orphan.*did you mean root"),
        ({"parent": "leaf"}, "its own parent"),
        ({"parent": None}, "name its parent"),
        ({"name": "root"}, "duplicate"),
        ({"name": ""}, "no name"),
        ({"name": 7}, "must be text"),
        ({"name": "a\x1b[2J"}, "control character"),
    ],
)
def test_each_fault_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        validate(Feeder((ROOT, replace(LEAF, **change))))


@pytest.mark.parametrize(
    ("buses", "cause"),
    [
        ((), "no substation"),
        ((ROOT,), "no lines"),
        ((Bus("root"), LEAF), "needs v_nom_kv"),
        ((replace(ROOT, r_ohm=1.0), LEAF), "no line"),
        ((ROOT, LEAF, Bus("a", "b"), Bus("b", "a"), Bus("c", "a")), "loop: 'a', 'b' feed"),
        (
            (Bus("0", v_nom_kv=1.0), *(Bus(str(i + 1), str(i), tap=0.5) for i in range(2000))),
            "bus '4': the taps",
        ),
    ],
)
def test_faults_of_the_whole_feeder_are_named(buses, cause):
    with pytest.raises(InputError, match=cause):
        validate(Feeder(buses))


def test_several_substations_must_each_state_a_setpoint():
    roots = replace(ROOT, v_set_pu=1.0), Bus("other", v_nom_kv=10.0, v_set_pu=1.02)
    assert validate(Feeder((*roots, LEAF))).substation_ids == (0, 1)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("case0", "case1 to case7"),
        ("feeder", "no such file"),
        ("net.p", "pickle"),
        ("old.xls", "save the table as"),
        (".", "folder"),
        (3.0, "not a float"),
    ],
)
def test_unknown_sources_are_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        load_feeder(source)


def test_a_case_has_no_file_to_write_back_to(tmp_path):
    assert write_back("case1", {}, tmp_path) is None


def test_reactive_limits_never_exceed_the_rating():
    leaf = replace(LEAF, p_pv_kw=4.0, s_inverter_kva=5.0, q_min_kvar=-1.0, q_max_kvar=9.0)
    assert validate(Feeder((ROOT, leaf))).local_data[1].q_range_kvar == (-1.0, 3.0)


def test_the_digest_tells_every_later_field():
    changes = [{}, {"q_min_kvar": 0.0}, {"q_max_kvar": 0.0}, {"p_pv_fixed_kw": 0.05}]
    assert len({Feeder((ROOT, replace(LEAF, **c))).sha256 for c in changes}) == len(changes)


def inverters(feeder):
    return {b.name: (b.p_pv_kw, b.s_inverter_kva) for b in feeder.buses if b.s_inverter_kva}


def test_nothing_is_placed_unless_asked():
    assert not inverters(load_feeder(CHAIN, reading=ReadOptions(rating_factor=1.2)))


def test_placement_follows_share_size_and_seed():
    half = ReadOptions(seed=1, pv_share=0.5, pv_kw=3.0, inverter_kva=5.0)
    feeder = load_feeder(CHAIN, half)
    assert list(inverters(feeder).values()) == [(3.0, 5.0)] * 10
    assert "10 of the 20 buses" in feeder.notes[0]
    assert feeder == load_feeder(CHAIN, half) != load_feeder(CHAIN, replace(half, seed=2))
    assert inverters(load_feeder(CHAIN, replace(half, pv_share=0.2))).keys() < {*inverters(feeder)}


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ({}, (10.0, 11.0)),
        ({"rating_factor": 2.0}, (10.0, 20.0)),
        ({"pv_kw": 2.0}, (2.0, 2.2)),
        ({"pv_kw": 0.0}, (0.0, 11.0)),
        ({"inverter_kva": 2.2}, (2.0, 2.2)),
    ],
)
def test_sizes_that_are_not_given_come_from_the_load(sizes, expected):
    feeder = load_feeder(CHAIN, reading=ReadOptions(pv_share=1.0, **sizes))
    assert inverters(feeder)["b10"] == pytest.approx(expected)


def test_only_a_missing_rating_is_assumed():
    ratings = {"none": 0.0, "copied": 4.0, "stated": 4.5}
    buses = (replace(LEAF, name=n, p_pv_kw=4.0, s_inverter_kva=s) for n, s in ratings.items())
    feeder = load_feeder(Feeder((ROOT, *buses)), reading=ReadOptions(rating_factor=1.25))
    assert inverters(feeder) == {"none": (4.0, 5.0), "copied": (4.0, 5.0), "stated": (4.0, 4.5)}
    assert "2 inverters" in feeder.notes[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pv_share": 50}, "--pv-share must be from 0 to 1"),
        ({"rating_factor": math.nan}, "--rating-factor"),
        ({"pv_kw": 1.0}, "give both"),
        ({"pv_share": 1.0, "pv_kw": 3.0, "inverter_kva": 2.0}, "above --inverter-kva"),
    ],
)
def test_bad_placements_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        ReadOptions(**options)


@pytest.mark.parametrize("source", ["case1", CHAIN, BARAN_WU])
@pytest.mark.parametrize("option", [{"open_loops": True}, {"loads": "x.csv"}, {"base_mva": 1.0}])
def test_an_option_that_a_source_has_no_use_for_is_refused(source, option):
    with pytest.raises(InputError, match="--" + next(iter(option)).replace("_", "-")):
        load_feeder(source, ReadOptions(**option))


def test_a_feeder_prints_in_a_few_lines_and_its_text_stays_text():
    feeder = replace(CHAIN, name="<b>", notes=("<i> is assumed",))
    assert repr(feeder).splitlines()[1:3] == [
        "  grid: 22 buses at 10 kV, 1 substation",
        "  load: 210.0 kW, 0.0 kvar",
    ]
    assert len(repr(feeder).splitlines()) == 5
    assert "&lt;b&gt;" in feeder._repr_html_()
    assert "&lt;i&gt; is assumed" in feeder._repr_html_()
