from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import varmesh
from coordinator.verify.solve import solve_central
from scenarios.cases import paper_case
from scenarios.errors import InputError
from scenarios.powerflow import exact_flow
from scenarios.profiles import cloudy_day, read_profile
from scenarios.sources import load_feeder
from tests.support import BARAN_WU, DATA, ROOT

HOUR_S = 3600.0


def test_multipliers_scale_the_feeder_and_a_bus_column_replaces_the_general_one(feeder, write):
    profile = read_profile(write("time,load,pv,pv:c,load:a\n0,0.5,0.25,1,2\n"), feeder)
    buses = {bus.name: bus for bus in profile.feeder_at(0).buses}
    assert (buses["b"].p_load_kw, buses["b"].q_load_kvar, buses["b"].p_pv_kw) == (10, 4, 15)
    assert (buses["c"].p_load_kw, buses["c"].p_pv_kw) == (10, 60)
    assert (buses["a"].p_load_kw, buses["a"].q_load_kvar) == (40, 16)


def test_pv_stops_at_the_rating_and_leaves_no_headroom(feeder, write):
    profile = read_profile(write("time,load,pv\n0,1,1.5\n"), feeder)
    assert profile.feeder_at(0).buses[2].p_pv_kw == 80
    assert profile.feeder_at(0).local_data[2].headroom_kvar == 0
    assert profile.clipped_kw(0) == 4 * 10


@pytest.mark.parametrize(
    ("times", "times_s"),
    [
        (("0", "30", "90.5"), (0, 30, 90.5)),
        (("43200", "43200.25", "43200.75"), (43200, 43200.25, 43200.75)),
        (("20250621", "20250622", "20250624"), (20250621, 20250622, 20250624)),
        (("9:00", "09:00:30", "1:00 PM"), (32400, 32430, 46800)),
        (("2025-06-21T23:59", "2025-06-22", "2025/6/22 0:02:00"), (86340, 86400, 86520)),
        # The clocks go back, and then the logger changes to UTC.
        (
            ("2025-10-26T02:59:00+02:00", "2025-10-26 02:00:00 +0100", "2025-10-26T01:05:00Z"),
            (10740, 10800, 11100),
        ),
    ],
)
def test_times_in_any_notation_give_uneven_steps(feeder, write, times, times_s):
    profile = read_profile(write("time,load,pv\n" + "".join(f"{t},1,1\n" for t in times)), feeder)
    first, second, third = times_s
    assert profile.times_s == times_s
    assert profile.durations_s == (second - first, third - second, third - second)


def test_a_spreadsheet_of_another_locale_reads_the_same(feeder, write, tmp_path):
    text = (
        "Messung Süd\n\nTime;Load;PV;#note\n2025-06-21 12:00;0,5;1,125;x\n2025-06-21 12:05;1;0;\n"
    )
    book = Workbook()
    book.active.append(["time", "load", "pv"])
    book.active.append([datetime(2025, 6, 21, 12, 0), 0.5, 1.125])
    book.active.append([datetime(2025, 6, 21, 12, 5), 1, 0])
    book.save(tmp_path / "day.xlsx")
    for path in (write(text, encoding="utf-16"), tmp_path / "day.xlsx"):
        profile = read_profile(path, feeder)
        assert profile.labels == ("2025-06-21T12:00:00", "2025-06-21T12:05:00")
        assert profile.feeder_at(0).buses[2].p_pv_kw == 67.5


@pytest.mark.parametrize("name", ["+", "pv", "a:b", "Øst 7", "E", "<script>", "_1", "x,y"])
@pytest.mark.parametrize("mark", [":", "_", "."])
def test_a_bus_of_any_name_can_have_a_column(feeder, write, name, mark):
    buses = list(feeder.buses)
    buses[5] = replace(buses[5], name=name)
    path = write(f'time,load,pv,"pv{mark}{name}"\n0,1,1,0.5\n')
    pvs = read_profile(path, feeder.with_buses(buses)).multipliers(0)[1]
    assert pvs.tolist() == [1, 1, 1, 1, 1, 0.5, 1]


def test_the_general_column_is_not_needed_if_every_bus_has_its_own(feeder, write):
    profile = read_profile(write("time,load,pv:b,pv:c,pv:d,pv:e\n0,1,0,0.5,1,0\n"), feeder)
    assert [bus.p_pv_kw for bus in profile.feeder_at(0).buses] == [0, 0, 0, 30, 60, 0, 0]


def test_a_column_that_multiplies_nothing_is_pointed_out(feeder, write):
    (note,) = read_profile(write("time,load,pv,pv:a\n0,1,1,1\n"), feeder).notes
    assert "'pv:a'" in note


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,load,pv,load:sdie\n0,1,1,1", "no bus 'sdie'; did you mean side"),
        ("time,load,pv,vp:b\n0,1,1,1", "unknown column 'vp:b'"),
        ("time,laod,pv\n0,1,1", "'laod'; did you mean load"),
        ("time,load_kw,pv\n0,1,1", "no bus 'kw'"),
        ("time,load (%),pv\n0,1,1", "'load \\(%\\)' never passes 1"),
        ("time,load,pv,pv:b,PV_b\n0,1,1,1,1", "mean the same"),
        ("time,timestamp,load,pv\n0,0,1,1", "several time columns"),
        ("time,remark\n0,none", "missing column: load or pv"),
        ("slot,load,pv\n0,1,1", "must name the columns \\(time"),
        ("time,load,pv\n", "no rows"),
        ("time,load,pv\n0,1,1\n60,,1", "row 3: load is empty"),
        ("time,load,pv\n0,1,-0.1", "row 2: pv is -0.1"),
        ("time,load,pv\n0,nan,1", "row 2: load is nan"),
        ("time,load,pv\n0,1,sunny", "row 2: pv: 'sunny' is not a number"),
        ("time,load,pv\n,1,1", "row 2: the time is empty"),
        ("time,load,pv\ninf,1,1", "row 2: the time 'inf' is not seconds"),
        ("time,load,pv\n2025-02-30T12:00,1,1", "row 2: the time '2025-02-30T12:00' is not"),
        ("time,load\n01/02/2025 12:00,1\n02/02/2025 12:00,1", "day or the month first"),
        ("time,load\n13/02/2025,1\n02/14/2025,1", "row 3: .* with the day first"),
        ("time,load\n0,50\n900,60", "look like percentages or kW"),
        ("time,load,pv\n45829.5,1,1\n45829.510417,1,1", "count of days"),
        ("time,load,pv\n60,1,1\n60,1,1", "row 3: the time '60' is not after row 2's"),
        ("time,load,pv\n0,1,1\n1e-5,1,1", "less than 0.001 s"),
        ("time,load,pv\n0,1,1\n1e300,1,1", "more than 1,000 days"),
        ("time,load,pv\n2025-06-21T12:00Z,1,1\n2025-06-21T12:01,1,1", "row 3: .* without a zone"),
    ],
)
def test_a_faulty_profile_is_refused_with_the_place_and_cause(feeder, write, text, message):
    with pytest.raises(InputError, match=rf"profile\.csv: .*{message}"):
        read_profile(write(text), feeder)


def uncontrolled_loss_kwh(profile):
    flows = (exact_flow(profile.feeder_at(at_s), [0.0] * 33) for at_s in profile.times_s)
    return sum(f.loss_kw * s / HOUR_S for f, s in zip(flows, profile.durations_s, strict=True))


@pytest.mark.parametrize(
    ("name", "loss_kwh"),
    [("us", 26.2559), ("de", 26.2559), ("percent", 26.2559), ("no-pv", 24.7037)],
)
def test_the_sample_days_give_their_loss(name, loss_kwh):
    profile = read_profile(DATA / "inputs" / f"day-{name}.csv", load_feeder(BARAN_WU))
    assert uncontrolled_loss_kwh(profile) == pytest.approx(loss_kwh, abs=5e-5)
    assert ["no column pv" in note for note in profile.notes] == [True] * (name == "no-pv")


def test_bare_percentages_are_questioned(feeder):
    with pytest.raises(InputError, match="look like percentages or kW"):
        read_profile(DATA / "inputs" / "day-bare-percent.csv", feeder)


@pytest.mark.parametrize(
    "written",
    [
        "6/21/2025 1:{}:00 PM",
        "21/06/2025 13:{}",
        "21.06.25 13:{} Uhr",
        "21-Jun-25 1:{} p.m.",
        "Saturday, June 21st, 2025 1:{}\u202fPM",
        "21. Juni 2025, 13:{}",
        "2025-06-21 1:{} PM",
    ],
)
def test_dates_as_spreadsheets_save_them(feeder, write, written):
    rows = "".join(f'"{written.format(minute)}",1,1\n' for minute in ("00", "15"))
    labels = read_profile(write(f"Date/Time,load,pv\n{rows}"), feeder).labels
    assert labels == ("2025-06-21T13:00:00", "2025-06-21T13:15:00")


@pytest.mark.parametrize(
    "text",
    [
        "Timestamp,Load (%),Solar [%]\n01/02/2025 0:00,50,90\n01/02/2025 1:00,60,40",
        "Datum;Uhrzeit;Last;PV\n21.06.2025;00:00;50 %;90,0%\n21.06.2025;01:00;60 %;40%",
        "Date,Time,load,pv\n2025-06-20,24:00,0.5,0.9\n2025-06-21,01:00,0.6,0.4",
        "time,Local time,load,pv\n0,02:00,0.5,0.9\n3600,03:00,0.6,0.4",
        "Hour,load factor,PV (p.u.)\n0,0.5,0.9\n1,0.6,0.4",
        "Date,21 June\nTime (min),load_pct,pv\n0,50,0.9\n60,60,0.4",
    ],
)
def test_usual_headings_and_percentages(feeder, write, text):
    profile = read_profile(write(text), feeder)
    assert profile.times_s == (0, HOUR_S)
    assert [each[2] for step in (0, 1) for each in profile.multipliers(step)] == [
        0.5,
        0.9,
        0.6,
        0.4,
    ]


def test_the_order_of_day_and_month_can_be_given(feeder, write):
    path = write("time,load\n01/02/2025,1\n02/02/2025,1")
    days = [read_profile(path, feeder, order).durations_s[0] / 86400 for order in ("dmy", "mdy")]
    assert days == [1, 31]
    with pytest.raises(InputError, match="--date-order is for"):
        read_profile(write("time,load\n0,1"), feeder, "dmy")


def test_a_profile_in_memory_reads_as_its_file():
    times = pd.date_range("2025-06-21 10:00", periods=2, freq="15min")
    frame = pd.DataFrame({"load": [0.5, 0.6], "pv": [0.9, 0.4]}, index=times)
    for table in frame, frame.rename_axis("time").reset_index().to_dict("records"):
        profile = read_profile(table, load_feeder(BARAN_WU))
        assert uncontrolled_loss_kwh(profile) == pytest.approx(26.2559, abs=5e-5)


def test_a_column_of_remarks_is_ignored_with_a_note(feeder, write):
    (note,) = read_profile(write("time,load,pv,Sky\n0,1,1,clear\n60,1,1,\n"), feeder).notes
    assert "'Sky'" in note


def test_the_example_fits_case_7():
    path = ROOT / "examples" / "passing-cloud.csv"
    assert sum(read_profile(path, paper_case(7)).durations_s) == 600


def test_a_seed_gives_the_same_weather_at_any_step_and_in_any_window(feeder):
    day = cloudy_day(feeder, seed=3)
    part = cloudy_day(feeder, seed=3, step_s=420, window_s=(11 * HOUR_S, 12 * HOUR_S))
    assert (len(day), sum(day.durations_s), day.labels[-1]) == (1440, 86400, "23:59:00")
    assert (len(part), sum(part.durations_s)) == (9, 3600)
    assert part.feeder_at(part.times_s[2]) == day.feeder_at(60 * (11 * 60 + 14))
    assert cloudy_day(feeder, seed=4).feeder_at(43_200) != day.feeder_at(43_200)
    assert not day.multipliers(0)[1].any()


def test_shadows_reach_the_far_end_minutes_after_the_near_one():
    day = cloudy_day(paper_case(7), step_s=10, window_s=(10 * HOUR_S, 14 * HOUR_S))
    pvs = np.array([day.multipliers(step)[1] for step in range(len(day))])
    near, far = (np.flatnonzero(np.diff((pvs[:, i] < 0.65) * 1) == 1) for i in (1, 150))
    lags_s = [10 * (far[far > arrival][0] - arrival) for arrival in near[:-1]]
    assert len(lags_s) >= 5
    assert 170 <= np.median(lags_s) <= 610


@pytest.mark.parametrize("seed", range(3))
def test_the_upper_limit_binds_on_case_7_around_noon(seed):
    day = cloudy_day(paper_case(7, seed), seed, window_s=(11.5 * HOUR_S, 12.5 * HOUR_S))
    sunniest = day.feeder_at(max(day.times_s, key=lambda at_s: day.multipliers_at(at_s)[1].sum()))
    optimum = solve_central(sunniest, "distflow")
    assert exact_flow(sunniest, [0.0] * 151).v_max_pu > 1.06
    assert exact_flow(sunniest, optimum.q_kvar).v_max_pu == pytest.approx(1.05, abs=1e-6)


def test_track_takes_a_frame_and_the_order_of_its_dates(feeder, tmp_path):
    frame = pd.DataFrame({"Timestamp": ["01/02/2025", "02/02/2025"], "load": [0.5, 0.6]})
    options = {"engine": "sim", "algorithm": "sweep", "out": tmp_path}
    varmesh.track(feeder, frame, date_order="mdy", **options)
    assert pd.read_csv(tmp_path / "steps.csv").duration_s.tolist() == [31 * 86400] * 2
    with pytest.raises(InputError, match="--date-order is for"):
        varmesh.track(feeder, date_order="mdy", **options)
