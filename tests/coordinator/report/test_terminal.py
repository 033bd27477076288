import pytest

from coordinator.config.problem import pose_problem
from coordinator.report.terminal import ProgressLine
from coordinator.runtime.progress import Progress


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
