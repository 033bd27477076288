"""What the pages say, without a browser."""

import json
import math
from dataclasses import replace

import pytest

import varmesh
from coordinator.config.problem import pose_problem
from coordinator.report.views.day_charts import MAX_POINTS, telling_steps
from coordinator.report.views.run import LiveRun, run_page
from coordinator.report.views.sketch import Sketch
from coordinator.report.views.track import track_page
from scenarios.feeder import Bus, Feeder
from tests.coordinator.report.pages import (
    SUBSTATION,
    chain,
    finished_run,
    finished_track,
    panel,
    shaped,
    trace,
)
from tests.support import BARAN_WU, plan_file

SMALL = chain("abc")


@pytest.mark.parametrize(
    ("source", "options", "tone", "headline"),
    [
        (SMALL, {"algorithm": "sweep"}, "good", "Converged and verified"),
        (SMALL, {"algorithm": "local"}, "good", "Policy applied"),
        (SMALL, {"algorithm": "none"}, "good", "Policy applied"),
        (chain("a", s_inverter_kva=0.0), {"algorithm": "sweep"}, "good", "Converged and verified"),
        (shaped([None, 0, None, 2, 2]), {"algorithm": "sweep"}, "good", "Converged and verified"),
        (BARAN_WU, {"algorithm": "sweep", "max_rounds": 2}, "bad", "Stopped at the round limit"),
        (SMALL, {"interrupted": lambda: True}, "warn", "Interrupted"),
        (SMALL, {"v_min_pu": 0.999}, "bad", "Infeasible"),
        (
            SMALL,
            {"v_min_pu": 0.999, "algorithm": "sweep", "soft_limits": True},
            "bad",
            "Infeasible",
        ),
        (
            SMALL,
            {"algorithm": "local", "v_min_pu": 0.999},
            "warn",
            "Policy applied, but 3 buses are outside the limits",
        ),
        (
            chain("abc", p_load_kw=1e5),
            {"algorithm": "local"},
            "bad",
            "Policy applied, but the voltage collapses",
        ),
        (chain("abc", p_load_kw=1e5), {}, "bad", "Infeasible; the voltage collapses"),
    ],
)
def test_each_ending_has_its_verdict(source, options, tone, headline):
    run = finished_run(source, **options)
    for page in (run_page(run), LiveRun(run.problem).final_page(run)):
        verdict = json.loads(page.to_json())["verdict"]
        assert (verdict["tone"], verdict["headline"]) == (tone, headline)
        assert verdict["message"] == run.result.message


def test_a_diverged_run_with_numbers_that_are_not_finite_still_has_a_page():
    run = finished_run(SMALL, algorithm="sweep")
    first, second, *rest = run.result.history
    rows = (replace(first, primal_residual=math.inf), replace(second, primal_residual=math.nan))
    diverged = replace(run.result, status=varmesh.Status.DIVERGED, history=(*rows, *rest))
    broken = run._replace(result=diverged)
    page = run_page(broken)
    assert json.loads(page.to_json())["verdict"]["headline"] == "Diverged"
    assert trace(panel(page, "Convergence"), "primal residual")["y"][:2] == [None, None]


def test_the_charts_hold_the_runs_own_numbers():
    run = finished_run(BARAN_WU, algorithm="sweep", drop=0.1, delay_ms=1)
    page, buses = run_page(run), {bus.bus: bus for bus in run.result.buses}

    def by_bus(curve, names="text"):
        return {name: y for name, y in zip(curve[names], curve["y"], strict=True) if name}

    profile = panel(page, "Voltage profile")
    assert by_bus(trace(profile, "sweep")) == pytest.approx({n: b.v_pu for n, b in buses.items()})
    before = by_bus(trace(profile, "no control"))
    assert min(before.values()) == pytest.approx(run.result.comparison["none"].v_min_pu)
    assert [shape["y0"] for shape in profile.layout["shapes"]] == [0.95, 1.05]

    bars = panel(page, "Setpoints and headroom")
    inverters = {name: bus for name, bus in buses.items() if bus.headroom_kvar}
    assert by_bus(trace(bars, "sweep"), "hovertext") == pytest.approx(
        {name: bus.q_kvar for name, bus in inverters.items()}
    )
    assert by_bus(trace(bars, "headroom"), "hovertext") == pytest.approx(
        {name: 2 * bus.headroom_kvar for name, bus in inverters.items()}
    )

    convergence = panel(page, "Convergence")
    assert convergence.layout["yaxis"]["type"] == "log"
    lowest, highest = (10.0**exponent for exponent in convergence.layout["yaxis"]["range"])
    assert all(lowest < y < highest for curve in convergence.traces for y in curve["y"] if y)
    errors_kvar = trace(convergence, "error D, kvar")["y"]
    assert errors_kvar == pytest.approx([row.d_kvar for row in run.result.history])
    check = run.result.check
    assert errors_kvar[-1] / trace(convergence, "D allowed")["y"][0] == pytest.approx(
        check.inverter_error_kvar / check.tolerance_kvar, rel=1e-3
    )

    links = panel(page, "All links with faults")
    dropped = sum(int(row[links.header.index("dropped")]) for row in links.rows)
    assert dropped == run.result.faults.dropped > 0


def test_a_run_that_the_sweep_finished_says_so():
    run = finished_run(BARAN_WU, polish_after=5, v_min_pu=0.9)
    page = run_page(run)
    assert page.verdict.headline == "Finished by the sweep and verified"
    (shade,) = panel(page, "Convergence").layout["shapes"]
    assert (shade["x0"], shade["x1"]) == (5, run.result.rounds)


def test_a_lost_agent_is_marked(tmp_path):
    plan = plan_file(tmp_path, crash=[{"bus": "b", "at_s": 0.05}])
    run = finished_run(SMALL, algorithm="sweep", delay_ms=20, faults=str(plan))
    page = LiveRun(run.problem).final_page(run)
    assert page.verdict.headline == "An agent was lost"
    assert trace(panel(page, "Feeder"), "lost agent")["hovertext"][0].startswith("bus b<")
    assert panel(page, "Agents").legend == [("warn", "3 fell back"), ("bad", "1 agent lost")]


def test_each_tree_of_a_forest_keeps_its_own_ending():
    strained = [SUBSTATION, Bus("t", "s", 10.0, 10.0, 900.0, s_inverter_kva=1.0)]
    heard = []
    run = finished_run(
        Feeder((*SMALL.buses, *strained)), watchers=[heard.append], algorithm="sweep"
    )
    live = LiveRun(run.problem)
    live.add(heard[-1])
    legend = panel(live.final_page(run), "Agents").legend
    assert legend == [("good", "4 converged"), ("bad", "2 infeasible")]


def test_distance_is_impedance_referred_to_the_commonest_level():
    buses = [
        Bus("grid", v_nom_kv=20.0),
        Bus("a", "grid", 3.0, 4.0),
        Bus("b", "a", 6.0, 8.0),
        Bus("house", "b", 0.3, 0.4, v_nom_kv=0.4),
    ]
    sketch = Sketch(Feeder(tuple(buses)))
    assert sketch.distances_ohm == pytest.approx([0, 5, 15, 15 + 0.5 * (20 / 0.4) ** 2])
    assert sketch.distance_axis["type"] == "log"
    assert "referred to 20 kV" in sketch.distance_axis["title"]["text"]
    assert min(sketch.x) > 0
    assert Sketch(Feeder(tuple(buses[:3]))).distance_axis["type"] == "linear"


def test_limits_that_differ_are_drawn_bus_by_bus():
    feeder = Feeder((*SMALL.buses[:-1], replace(SMALL.buses[-1], v_min_pu=0.999)))
    profile = panel(run_page(finished_run(feeder, algorithm="none")), "Voltage profile")
    assert trace(profile, "each bus's limits")["y"] == [0.95, 0.95, 0.999, 1.05, 1.05, 1.05]
    assert trace(profile, "outside its limits")["x"] == [pytest.approx(3 * math.sqrt(2))]


def test_thinning_a_long_series_keeps_its_extremes_and_gaps():
    values = [math.sin(i / 100) for i in range(100_000)]
    values[12_345], values[54_321], values[77_777] = 9.0, -9.0, None
    steps = telling_steps(values)
    assert len(steps) < 1.1 * MAX_POINTS
    assert {0, 12_345, 54_321, 77_777, 99_999} <= set(steps)


@pytest.mark.parametrize(
    ("loads", "options", "tone", "headline"),
    [
        ([1, 1.2, 0.8], {}, "good", "Kept up and verified"),
        ([1], {"algorithm": "local"}, "good", "Kept up"),
        ([1, 1.2, 0.8], {"delay_ms": 9000}, "bad", "Late in 3 of 3 steps"),
        ([1, 10, 1], {}, "bad", "Kept up, but outside the limits for 10 s"),
        ([1, 900, 1], {"algorithm": "none"}, "bad", "Kept up, but the voltage collapses in 1 step"),
    ],
)
def test_tracking_has_its_verdict_and_the_same_curves_live(
    tmp_path, loads, options, tone, headline
):
    profile = tmp_path / "day.csv"
    profile.write_text("time,load,pv\n" + "".join(f"{10 * i},{x},1\n" for i, x in enumerate(loads)))
    options = {"algorithm": "sweep", "engine": "sim", **options}
    track, live = finished_track(SMALL, profile, **options)
    result = track.result
    page = track_page(track)
    verdict = json.loads(page.to_json())["verdict"]
    assert (verdict["tone"], verdict["headline"]) == (tone, headline)
    totals = panel(page, "Controllers")
    assert [float(row[1]) for row in totals.rows] == pytest.approx(
        [each.loss_kwh for each in result.shown_controllers.values()], rel=1e-3
    )
    for title in ("Voltage over time", "Loss over time", "Rounds per step"):
        assert panel(live.page(), title) == panel(page, title)


@pytest.mark.parametrize(
    ("options", "optimum", "held"),
    [
        ({}, ("good", "Matches the linear optimum"), False),
        ({"model": "distflow"}, ("good", "Matches the exact optimum"), True),
        (
            {"max_rounds": 2, "v_min_pu": 0.9},
            ("bad", "Not verified against the linear optimum"),
            True,
        ),
        ({"algorithm": "admm-nov"}, ("good", "Matches the linear optimum without limits"), False),
        ({"algorithm": "local"}, None, False),
    ],
)
def test_the_header_tells_the_optimum_from_the_real_grid(options, optimum, held):
    page = run_page(finished_run(BARAN_WU, **{"algorithm": "sweep", **options}))
    limits = ("good", "Holds the limits")
    if not held:
        limits = ("bad", "Breaks the limits")
    assert page.verdict.checks == ((optimum, limits) if optimum else (limits,))


def test_the_header_names_the_faults_of_flags_and_plan(tmp_path):
    assert run_page(finished_run(SMALL, algorithm="none")).faults == "Faults injected: none."
    crash, slow = [{"bus": "b", "at_s": 0.05, "down_s": 0.1}], [{"bus": "a", "round_ms": 1}] * 2
    plan = plan_file(tmp_path, crash=crash, slow=slow)
    run = finished_run(SMALL, algorithm="sweep", delay_ms=20, corrupt=0.1, faults=str(plan))
    faults = run_page(run).faults
    assert faults.startswith(
        "Faults injected: 10 % corrupted, delay 20 ms, faults.toml with 2 slow buses, 1 crash. "
        f"Of {run.result.faults.frames} frames: {run.result.faults.corrupted} corrupted"
    )
    assert faults.endswith("Restarts: 1.")


def test_the_live_counts_of_faults_rise_to_the_results():
    options = {"algorithm": "sweep", "engine": "sim", "drop": 0.3, "delay_ms": 2}
    live = LiveRun(pose_problem(SMALL, options))
    result = varmesh.run(SMALL, on_progress=live.add, **options)
    page = live.page()
    for name, total in (
        ("dropped", result.faults.dropped),
        ("resent", result.faults.retransmitted),
    ):
        curve = trace(panel(page, "Faults over time"), name)
        assert (curve["y"][0], curve["y"][-1]) == (0, total)
        assert curve["x"][-1] == pytest.approx(result.seconds.virtual)
    assert len(trace(panel(page, "Feeder"), "links")["x"]) == 3


def test_a_days_live_page_counts_the_faults_step_by_step():
    options = {"algorithm": "sweep", "engine": "sim", "drop": 0.3}
    track, live = finished_track(SMALL, hours="17-17:03", **options)
    result = track.result
    for page in (live.page(), live.final_page(track)):
        dropped = trace(panel(page, "Faults over time"), "dropped")
        assert dropped["text"] == ["17:00:00", "17:01:00", "17:02:00"]
        assert 0 < dropped["y"][0] < dropped["y"][2]
        assert f"{dropped['y'][2]:.0f} dropped" in page.faults
        assert len(trace(panel(page, "Feeder"), "links")["x"]) == 3
    assert dropped["y"][2] == result.faults.dropped


def test_only_the_line_that_drops_frames_is_marked(tmp_path):
    plan = plan_file(tmp_path, link=[{"from": "c", "to": "b", "drop": 0.4}])
    run = finished_run(SMALL, algorithm="sweep", delay_ms=1, faults=str(plan))
    (link,) = (link for link in run.result.links if link.dropped)
    assert 0.25 < link.dropped / link.frames <= 0.5
    drawing = panel(run_page(run), "Feeder")
    marked = {t["name"]: t["x"] for t in drawing.traces if t.get("name", "").endswith("dropped")}
    assert marked == {"up to 50 % dropped": [2, 3, None]}
    counts = f"c → b: {link.dropped} dropped and {link.retransmitted} resent of {link.frames}"
    assert counts in trace(drawing, "links")["hovertext"][-1]


@pytest.mark.parametrize(
    ("strict_bus", "loads", "tones"),
    [
        (None, [1, 1], ("good", "good")),
        (None, [1, 10], ("bad", "good")),
        (1, [1, 1], ("bad", "good")),
    ],
)
def test_a_days_voltage_tiles_are_red_outside_the_limits(tmp_path, strict_bus, loads, tones):
    buses = (
        replace(b, v_min_pu=0.999) if i == strict_bus else b for i, b in enumerate(SMALL.buses)
    )
    feeder, profile = Feeder(tuple(buses)), tmp_path / "day.csv"
    profile.write_text(f"time,load,pv\n0,{loads[0]},1\n60,{loads[1]},1\n")
    track, live = finished_track(feeder, profile, algorithm="local")
    for page in (live.page(), track_page(track)):
        assert tuple(tile.tone for tile in page.tiles if "voltage" in tile.label) == tones
