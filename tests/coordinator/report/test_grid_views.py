"""What the pages say of ratings, curtailment, three phases and a grid unlike its model."""

import math
from dataclasses import replace

import pytest

from coordinator.config.problem import pose_problem
from coordinator.report.document import report_html
from coordinator.report.views.run import LiveRun, run_page
from coordinator.report.views.track import track_page
from scenarios.feeder import Bus, Feeder
from tests.coordinator.report.pages import (
    AWKWARD_NAMES,
    SCRIPT_NAME,
    SUBSTATION,
    chain,
    finished_run,
    finished_track,
    panel,
    trace,
    write_run_report,
)
from tests.support import DATA

HAMLET = DATA / "opendss" / "hamlet.dss"
# The far inverter must be curtailed to hold its voltage, and still overloads its line.
SUNNY = Feeder(
    (
        SUBSTATION,
        Bus("near", "s", 1.0, 0.5, p_pv_kw=100.0, s_inverter_kva=150.0, s_max_kva=5000.0),
        Bus(SCRIPT_NAME, "near", 9.0, 0.5, p_pv_kw=900.0, s_inverter_kva=900.0, s_max_kva=400.0),
    )
)


def tiles(page):
    return {tile.label: tile for tile in page.tiles}


def columns(table):
    return dict(zip(table.header, zip(*table.rows, strict=True), strict=True))


def both_pages(source, **options):
    live = LiveRun(pose_problem(source, {"engine": "sim", **options}))
    assert live.page().verdict.headline == "Starting"
    run = finished_run(source, watchers=[live.add], **options)
    return run, (run_page(run), live.page())


@pytest.fixture(scope="module")
def sunny():
    return both_pages(SUNNY, curtail=True)


@pytest.fixture(scope="module")
def hamlet():
    return both_pages(HAMLET)


def test_the_pages_show_who_is_curtailed_and_by_how_much(sunny):
    run, pages = sunny
    far = run.result.buses[-1]
    assert far.curtailed_kw > 100
    for page in pages:
        bars = trace(panel(page, "Curtailment"), "curtailed")
        assert bars["y"] == [pytest.approx(far.curtailed_kw)]
        table = columns(panel(page, "Setpoints"))
        assert table["curtailed, kW"] == ("0.0", f"{far.curtailed_kw:.1f}")
        # Both are those beside the curtailed power, and not beside all that is available.
        assert table["headroom, kvar"][1] == f"{far.headroom_kvar:.1f}"
        assert tiles(page)["Highest voltage"].value == "1.0500 pu"
        assert trace(panel(page, "Feeder"), "curtailed")["x"] == [2]


def test_an_overloaded_line_is_marked_and_makes_the_verdict_amber(sunny):
    run, (report, live) = sunny
    assert (report.verdict.tone, report.verdict.checks[-1]) == ("warn", ("bad", "Overloads a line"))
    percent = f"{run.result.max_loading_percent:.1f}"
    for page in (report, live):
        tile = tiles(page)["Highest loading"]
        assert (tile.value, tile.tone) == (f"{percent} %", "bad")
        assert trace(panel(page, "Feeder"), "overloaded")["x"] == [1, 2, None]
        lines = columns(panel(page, "Overloaded lines"))
        assert (lines["to"], lines["sweep"]) == ((SCRIPT_NAME,), (percent,))

    held = run_page(finished_run(SUNNY, curtail=True, hold_ratings=True))
    assert (held.verdict.tone, tiles(held)["Highest loading"].tone) == ("good", "good")
    assert "Overloaded lines" not in [each.title for each in held.panels]


def test_a_day_shows_loading_and_curtailment_over_time(tmp_path):
    profile = tmp_path / "day.csv"
    profile.write_text("time,load,pv\n0,1,0.1\n3600,1,0.9\n")
    track, live = finished_track(SUNNY, profile, curtail=True, engine="sim")
    result = track.result
    report, own = track_page(track), result.controllers["sweep"].series
    assert report.verdict.headline == "Kept up, but a line is overloaded in 1 step"
    for page in (report, live.page()):
        curve = trace(panel(page, "Curtailment over time"), "sweep")["y"]
        assert curve == pytest.approx(own.curtailed_kw)
        curve = trace(panel(page, "Loading over time"), "sweep")["y"]
        assert curve == pytest.approx(own.max_loading_percent)
        delivered_kw = trace(panel(page, "Curtailment"), "delivered")["y"]
        assert delivered_kw == [pytest.approx(result.setpoints_kw[SCRIPT_NAME][1])]
        assert trace(panel(page, "Feeder"), "overloaded")["x"] == [1, 2, None]


@pytest.mark.slow
def test_a_real_grid_shows_its_meters_and_the_error_of_its_limits(tab, tmp_path):
    feeder, profile = chain(AWKWARD_NAMES, r_ohm=3.7, s_inverter_kva=200.0), tmp_path / "day.csv"
    profile.write_text("time,load,pv\n" + "".join(f"{60 * i},1.2,1\n" for i in range(4)))
    options = {"algorithm": "sweep", "engine": "sim", "model_error": 0.3, "feedback": True}
    track, live = finished_track(feeder, profile, **options)
    (tmp_path / "report.html").write_text(report_html(track_page(track)), "utf-8")
    result = track.result
    page, series = track_page(track), result.series
    voltages = panel(page, "Measured and modelled voltage")
    measured, modelled = (trace(voltages, name)["y"] for name in ("measured", "modelled"))
    assert (measured, modelled) == tuple(
        map(pytest.approx, (series.measured_v_pu, series.modelled_v_pu))
    )
    assert measured[0] < modelled[0] - 0.001, "longer lines drop more"
    (errors,) = panel(page, "Error of the limits").traces
    assert errors["y"] == pytest.approx(series.limit_error_pu)
    along = trace(panel(live.page(), "Meters along the feeder"), "measured")["y"]
    assert min(filter(None, along)) == pytest.approx(measured[-1])

    tab.open_report(tmp_path)
    assert tab.text(".checks li:first-child") == "Matches the linear optimum of the agents' model"
    assert {"Error of the limits", "Meters along the feeder"} <= set(tab.chart_titles())
    assert tab.hover_labels("Error of the limits", "sweep")[0] == "00:00:00"
    tab.assert_nothing_was_injected()


def test_an_inverters_own_limits_are_its_bar():
    feeder = SUNNY.with_buses([SUBSTATION, replace(SUNNY.buses[1], q_min_kvar=-20.0)])
    page = run_page(finished_run(feeder, algorithm="local"))
    bar = trace(panel(page, "Setpoints and headroom"), "headroom")
    assert (bar["base"], bar["y"]) == ([-20], [pytest.approx(20 + math.sqrt(150**2 - 100**2))])


def test_three_phases_show_every_node_every_inverter_and_the_worst_unbalance(hamlet):
    run, pages = hamlet
    result, unbalance = run.result, {}
    for bus in result.buses:
        phasors = [
            node.v_pu
            * math.e ** (1j * math.radians(node.angle_deg + sign * 120 * (node.phase - 1)))
            for sign in (1, -1)
            for node in result.nodes
            if node.bus == bus.bus and node.held_pu
        ]
        if len(phasors) == 6:
            unbalance[bus.bus] = 100 * abs(sum(phasors[3:]) / sum(phasors[:3]))
    worst = max(unbalance, key=unbalance.get)
    for page in pages:
        drawn = {
            label: v_pu
            for curve in panel(page, "Voltage by phase").traces
            for label, v_pu in zip(curve["text"], curve["y"], strict=True)
            if label
        }
        assert drawn == pytest.approx({n.label: n.held_pu for n in result.nodes if n.held_pu})
        assert tiles(page)["Lowest voltage"].detail == f"at node {min(drawn, key=drawn.get)}"
        tile = tiles(page)["Worst unbalance"]
        assert tile.value == f"{unbalance[worst]:.2f} %"
        assert tile.detail.startswith(f"at bus {worst};")
        table = columns(panel(page, "Setpoints"))
        assert table["inverter"] == tuple(each.name for each in result.inverters)
        assert table["setpoint, kvar"][0] == f"{result.inverters[0].q_kvar:.1f}"
    assert tiles(pages[0])["Loss in OpenDSS"].value == f"{result.check.opendss.loss_kw:.4g} kW"


@pytest.mark.slow
def test_these_views_are_drawn_and_names_stay_text(tab, sunny, hamlet, tmp_path):
    write_run_report(sunny[0], tmp_path)
    tab.open_report(tmp_path)
    assert tab.red_tiles() == ["Highest loading"]
    for title, name in (("Curtailment", "curtailed"), ("Feeder", "overloads")):
        assert tab.hover_labels(title, name) == [f"bus {SCRIPT_NAME}"]
    tab.assert_nothing_was_injected()
    write_run_report(hamlet[0], tmp_path)
    tab.open_report(tmp_path)
    assert "Unbalance" in tab.chart_titles()
    assert "node hill.1" in tab.hover_labels("Voltage by phase", "phase 1")
