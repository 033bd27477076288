"""Faults that are asked for while the agents run, and the plan that they leave."""

import json
import tomllib

import pytest

import varmesh
from benchmarks.schedules import Meddled
from benchmarks.synthetic import random_tree
from coordinator.config.fault_entries import plan_text
from coordinator.config.problem import pose_problem
from coordinator.report import open_dashboard
from coordinator.report.views.run import LiveRun
from coordinator.run import execute
from coordinator.runtime.changes import LiveChanges, NotNowError
from coordinator.runtime.instruments import Instruments
from coordinator.runtime.session import Session
from scenarios.formats.table import write_table
from tests.support import announced, post, start_command

TREE = random_tree(6, seed=3)
LINK = [TREE.buses[3].parent, "3"]
CUT, HEAL = ({"action": action, "between": LINK} for action in ("cut", "heal"))


def solve_with(requests, **options):
    """Make each request once the virtual time has reached its own."""
    problem = pose_problem(TREE, {"engine": "sim", "v_min": 0.9, "delay": 20, **options})
    engine = Meddled(problem, requests)
    with Session(problem, engine, instruments=engine.instruments) as session:
        return session.solve(), engine.instruments.changes, engine.answers


def test_the_changes_make_a_plan_that_repeats_the_run():
    requests = [
        (0.2, CUT),
        (0.8, HEAL),
        (1.0, {"action": "set", "delay_ms": 50, "drop": 0.1}),
        (1.5, {"action": "crash", "bus": "2"}),
        (2.5, {"action": "restart", "bus": "2"}),
    ]
    solve, changes, _ = solve_with(requests)
    assert [change.text for change in changes.made] == [
        f"{LINK[0]} – 3 cut",
        f"{LINK[0]} – 3 healed",
        "all links delay 50 ms, loss 10 %",
        "2 crashed",
        "2 restarted",
    ]
    plan = tomllib.loads(plan_text(changes.document))
    again = varmesh.run(TREE, engine="sim", v_min=0.9, delay=20, faults=plan)
    assert again.verified and again.faults.restarts == 1 and again.faults.dropped
    assert [bus.q_kvar for bus in again.buses] == list(solve.setpoints.q_kvar)
    assert solve.elapsed_s > 2 * solve_with([])[0].elapsed_s


def test_what_cannot_be_done_now_is_answered_and_not_recorded():
    _, changes, (answer,) = solve_with([(0.1, {"action": "restart", "bus": "2"})])
    for refused in (answer, changes.ask(CUT)):
        assert isinstance(refused.exception(0), NotNowError)
    assert not changes.made


@pytest.fixture(scope="module")
def served():
    problem = pose_problem(TREE, {"engine": "sim", "dashboard_control": True})
    changes = LiveChanges(problem)
    with open_dashboard(problem.settings, lambda: LiveRun(problem, changes), changes) as dashboard:
        yield dashboard.url, problem, changes


def test_without_the_token_or_from_another_site_nothing_changes(served):
    url, problem, changes = served
    bare = url.partition("#")[0]
    assert post(bare, CUT)[0] == post(f"{bare}#token=guess", CUT)[0] == 403
    for origin in ("http://example.test", "null", "http://127.0.0.1:9"):
        assert post(url, CUT, Origin=origin)[0] == 403
    result = execute(problem, instruments=Instruments(changes)).result
    assert result.verified and not result.live_changes and not result.faults.dropped
    assert post(url, CUT, Origin=bare.rstrip("/"))[0] == 409


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ([], "must be a JSON object"),
        ({"action": ["cut"]}, "action must be one of"),
        ({"action": "set"}, "give delay_ms"),
        ({"action": "set", "drop": 2}, "drop"),
        ({"action": "cut", "between": ["0", "nowhere"]}, "no bus 'nowhere'"),
        ({"action": "cut", "at_s": 3}, "unknown key 'at_s'"),
        ({"action": "crash"}, "bus"),
    ],
)
def test_a_wrong_request_is_told_why(served, body, cause):
    status, answer = post(served[0], body)
    assert status == 400 and cause in json.loads(answer)["error"]


def test_without_the_flag_the_page_is_read_only():
    problem = pose_problem(TREE, {"dashboard": True})
    with open_dashboard(problem.settings, lambda: LiveRun(problem)) as dashboard:
        assert "token" not in dashboard.url
        assert post(dashboard.url, CUT)[0] == 405


@pytest.mark.slow
def test_a_script_crashes_and_restarts_a_process(tmp_path):
    write_table(TREE, tmp_path / "tree.csv")
    flags = "--v-min", 0.9, "--delay", 200, "--dashboard-control", "--out", tmp_path / "out"
    with start_command("run", tmp_path / "tree.csv", *flags) as command:
        try:
            url = announced(command.stderr.readline().decode())
            for body in ({"action": "crash", "bus": "2"}, {"action": "restart", "bus": "2"}):
                assert post(url, body)[0] in (200, 202)
            assert post(url, {"action": "set", "delay_ms": 0})[0] in (200, 202)
            command.communicate(timeout=100)
        finally:
            command.kill()
    result = varmesh.load_result(tmp_path / "out/result.json")
    assert result.verified and (len(result.live_changes), result.faults.restarts) == (3, 1)
    assert tomllib.loads((tmp_path / "out/live-faults.toml").read_text())["crash"][0]["bus"] == "2"
