"""`varmesh paper` and its tables."""

import csv
import json
import signal

import pytest
from click.testing import CliRunner
from matplotlib.image import imread

import varmesh
from coordinator.experiments.paper import reproduce
from coordinator.experiments.paper.draws import measure_draw
from coordinator.experiments.paper.tables import compare
from tests.support import DATA, start_command
from varmesh.cli import main


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.slow
def test_the_command_writes_every_table_and_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce, "QUICK", reproduce.Effort(1, 750, cost_cases=(1,)))
    result = CliRunner().invoke(main, ["paper", "--quick", "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output

    assert {path.name for path in tmp_path.glob("[!.]*")} == set(reproduce.FILE_NAMES)
    figures = list(tmp_path.glob("*.png"))
    assert len(figures) == 8
    for figure in figures:
        assert imread(figure).std() > 0.05
        assert len(rows_of(figure.with_suffix(".csv"))) > 100

    cells = [
        cell
        for name in ("losses", "voltages", "models")
        for cell in rows_of(tmp_path / f"table-{name}.csv")
    ]
    within = sum(cell["within"] == "True" for cell in cells)
    assert f"{within} of the paper's 48 values" in result.stdout
    assert all(float(c["median"]) == pytest.approx(float(c["paper"]), abs=0.12) for c in cells)
    assert "**1.09 ✗** 0.98" in (tmp_path / "table-voltages.md").read_text(encoding="utf-8")

    ascent = {
        (row["case"], row["step"]): (row["settled_after_round"] != "", row["diverged"])
        for row in rows_of(tmp_path / "table-rounds.csv")
        if row["figure"] == "dual-ascent"
    }
    assert ascent["3", "0.04"] == (True, "False")
    assert not ascent["3", "0.05"][0]


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_the_quick_run_as_a_user_starts_it(tmp_path):
    process = start_command("paper", "--quick", "--out", tmp_path)
    _, progress = process.communicate()
    assert process.returncode == 0
    assert b"Warning" not in progress
    assert b"diverges" in (tmp_path / "table-rounds.md").read_bytes()


@pytest.mark.slow
def test_an_interrupt_leaves_the_folder_as_it_was(tmp_path):
    earlier = tmp_path / "table-losses.csv"
    earlier.write_text("earlier")
    with start_command("paper", "--out", tmp_path) as process:
        try:
            assert b"tables" in process.stderr.readline()
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, b"Traceback" in errors) == (130, False)
    assert (list(tmp_path.iterdir()), earlier.read_text()) == ([earlier], "earlier")


def test_a_folder_that_cannot_be_made_is_refused_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    result = CliRunner().invoke(main, ["paper", "--out", str(tmp_path / "file")])
    assert result.exit_code == 2
    assert "cannot be made a folder" in result.stderr


@pytest.mark.parametrize(("name", "extreme"), [("paper6", "v_min_pu"), ("paper7", "v_max_pu")])
def test_a_draw_agrees_with_independent_answers(name, extreme):
    expected = json.loads((DATA / "expected.json").read_text())[name]
    idle, linear = expected["no_control"], expected["lindistflow_optimum"]
    draw = measure_draw(varmesh.load(DATA / f"{name}.csv"))
    assert (draw.v_none_pu, draw.v_global_pu) == pytest.approx((idle[extreme], linear[extreme]))
    losses_kw = (linear["loss_kw"], expected["distflow_optimum"]["loss_kw"])
    assert (draw.loss_global_exact, draw.loss_nonlinear) == pytest.approx(
        [loss_kw / idle["loss_kw"] for loss_kw in losses_kw], rel=1e-3
    )


def test_a_draw_that_cannot_hold_the_limits_has_no_optimum():
    draw = measure_draw(varmesh.load(DATA / "infeasible.csv"))
    assert (draw.loss_global_linear, draw.loss_nonlinear) == (None, None)
    assert draw.v_none_pu < 0.95


@pytest.mark.parametrize(
    ("paper", "within"), [("1.11", True), ("1.110", False), ("1.113", True), ("1.13", False)]
)
def test_a_published_value_is_compared_at_its_own_precision(paper, within):
    assert compare(7, "loss", paper, [1.1134, 1.12]).within is within
