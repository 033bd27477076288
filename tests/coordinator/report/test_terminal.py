import re

import pytest
from click.testing import CliRunner

import varmesh
from coordinator.config.problem import pose_problem
from coordinator.report.terminal import ProgressLine
from coordinator.runtime.progress import Progress
from tests.support import BARAN_WU
from varmesh.cli import main


@pytest.mark.parametrize(
    ("algorithm", "startup_s", "solving_s", "rounds", "suggestions"),
    [
        ("admm", 1, 30, 10, 1),
        ("admm", 1, 1, 2000, 1),
        ("admm", 300, 1, 10, 0),
        ("sweep", 1, 30, 10, 0),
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
