import re

import pytest
from click.testing import CliRunner

import varmesh
from coordinator.config.problem import pose_problem
from coordinator.report.terminal import ProgressLine
from coordinator.runtime.progress import Progress
from tests.support import BARAN_WU, DATA
from varmesh.cli import main

THREE_BUSES = DATA / "inputs" / "three-buses.csv"


@pytest.mark.parametrize(
    ("algorithm", "startup_s", "solving_s", "rounds", "suggestions"),
    [
        ("admm", 1, 30, 500, 1),
        ("admm", 1, 30, 135, 0),
        ("admm", 1, 1, 2000, 1),
        ("admm", 300, 1, 500, 0),
        ("sweep", 1, 30, 500, 0),
    ],
)
def test_only_slow_admm_suggests_the_sweep(
    capsys, algorithm, startup_s, solving_s, rounds, suggestions
):
    line = ProgressLine(pose_problem("case1", {"algorithm": algorithm}))
    line(Progress(False, startup_s, 0, 0.0, 0.0, (), None, (), ()))
    for _ in range(2):
        line(Progress(True, startup_s + solving_s, rounds, 0.0, 0.0, (), None, (), ()))
    assert capsys.readouterr().err.count("--algorithm sweep") == suggestions


def test_progress_says_when_the_stopping_test_is_at_work(capsys, monkeypatch):
    monkeypatch.setattr("coordinator.runtime.progress.INTERVAL_S", 0.0)
    monkeypatch.setattr("coordinator.runtime.progress.TIME_SHARE", 1e9)
    monkeypatch.setattr("coordinator.runtime.engines.sim.STEPS_PER_REPORT", 0)
    monkeypatch.setattr("coordinator.runtime.engines.sim.STEPS_PER_REPORT_PER_BUS", 4)
    seen = []
    varmesh.run(THREE_BUSES, engine="sim", delay_ms=1, v_min_pu=0.973, on_progress=seen.append)
    testing = [each for each in seen if each.is_testing]
    assert {each.round for each in testing} <= set(range(11, 1000, 11)) and not seen[-1].is_testing
    ProgressLine(pose_problem(THREE_BUSES, {}))(testing[0])
    assert capsys.readouterr().err.startswith("round 11  the stopping test is at work")


@pytest.mark.parametrize("command", [["run"], ["track", "--hours", "12-13", "--step", "3600"]])
def test_a_narrow_summary_cuts_no_number(command):
    def rows(columns):
        words = [*command, str(THREE_BUSES), "--engine", "sim", "--curtail"]
        lines = CliRunner().invoke(main, words, env={"COLUMNS": columns}).stdout.splitlines()
        return [line for line in lines if line.startswith(" ")]

    assert rows("30") == rows("200") and re.search(r"no control +\d+\.\d{4} ", rows("30")[1])


def test_a_run_lost_to_heavy_loss_names_the_peer_timeout():
    assert "20 s, which --peer-timeout raises" in summary("--drop", 0.99)


def summary(*flags):
    return (
        CliRunner().invoke(main, ["run", str(BARAN_WU), "--engine", "sim", *map(str, flags)]).stdout
    )


def test_the_summary_shows_setpoints_the_saving_and_where_the_rest_is(tmp_path):
    text = summary("--model", "distflow", "--out", tmp_path)
    result = varmesh.load_result(tmp_path / "result.json")
    largest = max(result.buses, key=lambda bus: abs(bus.q_kvar))
    assert text.splitlines()[0].endswith("converged, verified, limits held")
    assert f"{largest.q_kvar:+.5g} at '{largest.bus}'" in text
    assert f"saved against no control: {184.9382 - result.loss_kw:.4g} kW" in text
    assert f"{tmp_path / 'buses.csv'} has all 9" in text
    assert "The hops are" in text and "Under the local policy" in text


def test_the_summary_tells_a_polished_linear_answer_for_what_it_is():
    text = summary("--polish-after", 5)
    assert text.splitlines()[0].endswith("limits NOT held")
    assert "admm + sweep" in text and "The sweep's polish took" in text


@pytest.mark.parametrize("command", ["run", "track", "study", "split", "compose", "coordinator"])
def test_help_groups_the_flags_and_gives_their_defaults(command):
    text = CliRunner().invoke(main, [command, "--help"]).stdout
    groups = re.split(r"\n\n(?=[A-Z][\w ]+:\n)", text)
    (faults,) = (" ".join(group.split()) for group in groups if group.startswith("Faults:"))
    assert "--drop P Share of frames lost. [default: 0]" in faults
    assert "--rho-q" not in faults
