"""What a study runs, records and draws."""

import csv
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

import varmesh
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from coordinator.experiments.study.grid import StudySettings, plan_study
from coordinator.experiments.study.plots import cost_figure, error_figure
from tests.support import BARAN_WU, plan_file
from varmesh.cli import main

SMALL = random_tree(6)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def planned(vary, source=SMALL, feeder_seed=None, **options):
    return plan_study(source, vary, StudySettings(2, feeder_seed), options)


@pytest.fixture(scope="module")
def lossy():
    return varmesh.study(SMALL, {"drop": [0.3, 0], "algorithm": ["admm", "sweep"]}, seeds=2)


def test_a_row_is_that_run_with_the_methods_cost_apart_from_the_tests(lossy):
    row = lossy.rows[1]
    assert (row["drop"], row["algorithm"], row["seed"]) == (0.3, "admm", 1)
    alone = varmesh.run(SMALL, engine="sim", drop=0.3, seed=1, polish_after="never")
    assert (row["rounds"], row["virtual_s"]) == (alone.rounds, alone.seconds.virtual)
    assert row["method_hops"] == alone.cost.method.hops
    assert row["stopping_messages"] == alone.cost.stopping.messages > 0
    assert row["method_messages"] + row["stopping_messages"] == row["messages"]
    assert row["to_tolerance_s"] == alone.to_tolerance.seconds
    assert lossy.to_frame().shape == (8, len(row))


def test_a_clean_network_stays_on_every_axis(lossy):
    assert [row["virtual_s"] for row in lossy.rows if not row["drop"]] == [0] * 4
    for axes in cost_figure(lossy).axes:
        x, y = axes.lines[0].get_data()
        assert list(x) == [0, 0.3]
        assert axes.get_ylim()[0] <= y[0] <= y[1] <= axes.get_ylim()[1]


def test_the_error_is_drawn_as_the_median_of_the_seeds_with_a_band(lossy):
    by_round, _, by_time, _ = error_figure(lossy).axes
    own = [p for p in lossy.history if (p["drop"], p["algorithm"]) == (0.3, "admm")]
    ends = [[p for p in own if p["seed"] == seed][-1] for seed in (0, 1)]
    assert ends[0]["d_kvar"] == pytest.approx(lossy.rows[0]["mean_error_kvar"])
    for axes, key in ((by_round, "round"), (by_time, "seconds")):
        expected = [max(p[key] for p in ends), (ends[0]["d_kvar"] + ends[1]["d_kvar"]) / 2]
        assert axes.lines[0].get_xydata()[-1].tolist() == pytest.approx(expected)
        assert (len(axes.lines), len(axes.collections)) == (2, 2)


def test_fixed_rounds_are_drawn_as_curves_over_rates_and_bursts(tmp_path):
    vary = {"bandwidth": [20_000, 200_000], "burst": [1, 4]}
    options = {"stop": "never", "max_rounds": 5, "drop": 0.1, "seeds": 1, "out": tmp_path}
    study = varmesh.study(BARAN_WU, vary, **options)
    slow, bursty, fast, _ = study.rows
    assert slow["virtual_s"] > fast["virtual_s"] and slow["dropped"] != bursty["dropped"]
    assert 0 < slow["payload_bytes"] == fast["payload_bytes"] < fast["bytes"] / 2
    curve = cost_figure(study).axes[0].lines[0].get_xydata().tolist()
    assert curve == [[20_000, slow["virtual_s"]], [200_000, fast["virtual_s"]]]
    for name in ("study", "convergence"):
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert b"<svg" in (tmp_path / f"{name}.svg").read_bytes()


def test_the_command_prints_the_table_and_records_every_option(tmp_path):
    plan = plan_file(tmp_path, crash=[{"bus": "3", "at_s": 1e6}])
    flags = "--vary algorithm=admm-async,sweep --paper-settings --seeds 1 --jobs 1 --max-rounds 20"
    arguments = ["study", str(BARAN_WU), *flags.split(), "--faults", plan, "--out", tmp_path]
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 0, done.output
    asynchronous, sweep = rows_of(tmp_path / "study.csv")
    assert (asynchronous["not_applied"], sweep["not_applied"]) == ("", "paper-settings")
    printed = next(line.split() for line in done.stdout.splitlines() if " sweep " in line)
    assert printed[:5] + printed[-1:] == [
        "sweep",
        "1",
        "of",
        "1",
        sweep["rounds"],
        "paper-settings",
    ]
    assert "In 1 of the runs: [[crash]] number 1 never fired" in done.stdout
    assert "--feeder-seed" not in done.stdout

    record = json.loads((tmp_path / "study.json").read_text())
    unrecorded = vars(varmesh.Settings()).keys() - record["options"].keys() - record["vary"].keys()
    assert unrecorded == {
        "engine",
        "workers",
        "out",
        "dashboard",
        "dashboard_address",
        "dashboard_url",
        "dashboard_control",
        "trace",
        "trace_links",
    }
    assert (record["options"]["paper_settings"], record["options"]["max_rounds"]) == (True, 20)
    assert record["fault_plans"] == {str(plan): {"crash": [{"bus": "3", "at_s": 1e6}]}}
    assert rows_of(tmp_path / "convergence.csv")[-1]["round"] == sweep["rounds"]
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "not_applied"),
    [
        ({"paper_settings": True}, ["", "", "paper-settings"]),
        ({"staleness": 3, "rho_q": 2}, ["staleness", "", "rho-q, staleness"]),
        ({"barrier": "global"}, ["", "barrier", ""]),
        ({"model": "distflow"}, ["model", "model", ""]),
        ({"soft_limits": True, "v_min": 1.06, "v_max": 1.1}, ["soft-limits", "soft-limits", ""]),
    ],
)
def test_an_option_applies_to_every_algorithm_that_can_take_it(options, not_applied):
    runs = planned("algorithm=admm,admm-async,sweep", **options).runs[::2]
    assert [run.not_applied for run in runs] == not_applied
    for run in runs:
        flags = pose_problem(run.feeder, run.options).settings.flags()
        for flag in (name.replace("_", "-") for name in options):
            assert (f"--{flag}" in flags) != (flag in run.not_applied)


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ("algorithm=admm,sweep", {"alpha": 0.1}, "--alpha is for dual-ascent"),
        (["algorithm=none,sweep", "rho-q=1,2"], {}, "--rho-q is for admm"),
        ("algorithm=admm,sweep", {"v_min": 1.2}, "must be below"),
        ("model=lindistflow,distflow", {"algorithm": "admm"}, "admm cannot solve"),
        ("drop=0,0.1", {"drop": 0.2}, "--drop is both given and varied"),
        ("drop=0", {"engine": "process"}, "--engine is not for a study"),
        ("drop=0", {"dashboard": True}, "--dashboard is not for a study"),
        ("drop=0", {"seeds": 0}, "seeds must be at least 1"),
        ("drop=0", {"executor": "tcp://127.0.0.1:1"}, "must be a concurrent.futures.Executor"),
        ({"drop": 0.1}, {}, "needs a list"),
        ({"drop": []}, {}, "needs 1 to"),
        ({"drop": [2]}, {}, "at most 1"),
        ({"seed": [1]}, {}, "use --seeds"),
        ({"delay": [1], "delay_ms": [2]}, {}, "varied twice"),
        ({}, {}, "name an option"),
    ],
)
def test_what_no_run_can_take_is_refused_before_any_starts(vary, options, message, tmp_path):
    with pytest.raises(varmesh.InputError, match=message):
        varmesh.study(SMALL, vary, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_study_is_polished_only_on_request():
    options = {"seeds": 1, "max_rounds": 4, "tol": 1e-6}
    unasked, asked = varmesh.study(SMALL, {"polish_after": [None, 2]}, **options).rows
    assert (unasked["status"], unasked["polished"]) == ("round_limit", False)
    assert (asked["polished"], asked["polish_messages"] > 0) == (True, True)


@pytest.mark.parametrize(("source", "options"), [("case2", {}), (BARAN_WU, {"pv_share": 0.3})])
def test_the_seeds_redraw_the_feeder_unless_it_is_held(source, options):
    free, held = (planned("drop=0.1", source, seed, **options) for seed in (None, 7))
    assert [run.feeder for run in free.runs] == [
        varmesh.load(source, seed=s, **options) for s in (0, 1)
    ]
    assert "mixes two effects" in free.notes[0]
    assert [pose_problem(run.feeder, run.options).settings.seed for run in held.runs] == [0, 1]
    assert {run.feeder for run in held.runs} == {varmesh.load(source, seed=7, **options)}
    assert held.notes == ()


def test_any_executor_gives_the_same_rows_and_stays_open(lossy):
    told = []
    with ThreadPoolExecutor(1) as executor:
        again = varmesh.study(
            SMALL, "drop=0.3", seeds=2, executor=executor, on_progress=lambda *n: told.append(n)
        )
        assert executor.submit(int).result() == 0
    assert [row | {"algorithm": "admm"} for row in again.rows] == list(lossy.rows[:2])
    assert told == [(1, 2), (2, 2)]


def test_a_scenario_gives_the_options_that_are_not_varied(tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text('feeder = "case2"\nseed = 5\ndrop = 0.5\ndelay = 3\nworkers = 2\n')
    plan = planned("drop=0.1", scenario, feeder_seed=0)
    used = [pose_problem(run.feeder, run.options).settings for run in plan.runs]
    assert [(s.seed, s.drop, s.delay_ms, s.engine) for s in used] == [
        (seed, 0.1, 3, "sim") for seed in (5, 6)
    ]
    assert plan.notes == ("A study does not use the scenario's --workers.",)


def test_results_never_overwrite_the_source(tmp_path):
    source = shutil.copy(BARAN_WU, tmp_path / "study.csv")
    with pytest.raises(varmesh.InputError, match="would overwrite it"):
        varmesh.study(source, out=tmp_path)
    assert source.read_bytes() == BARAN_WU.read_bytes()
