import csv
import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

import varmesh
from tests.support import BARAN_WU, DATA, start_command
from varmesh.cli import main

EXPECTED = json.loads((DATA / "expected.json").read_text())["baran-wu-33"]
SIM = ("--engine", "sim")


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_json_and_files_hold_the_independent_answer(tmp_path):
    done = invoke("run", BARAN_WU, *SIM, "--json", "--out", tmp_path)
    result, expected = json.loads(done.stdout), EXPECTED["lindistflow_optimum"]
    assert (done.exit_code, result["format"], result["status"]) == (0, 1, "converged")
    assert result["verified"] is True
    assert result["loss_kw"] == pytest.approx(expected["loss_kw"], rel=1e-3)
    assert result["v_min_pu"] == pytest.approx(expected["v_min_pu"], abs=1e-4)
    assert [(bus["bus"], bus["pid"]) for bus in result["buses"]] == [
        (str(i), None) for i in range(33)
    ]
    assert {"dropped", "duplicated", "corrupted", "retransmitted"} <= result["faults"].keys()
    assert varmesh.load_result(tmp_path / "result.json").to_json() == done.stdout
    setpoints = [float(row["q_kvar"]) for row in rows_of(tmp_path / "buses.csv")]
    assert setpoints == [bus["q_kvar"] for bus in result["buses"]]
    history = rows_of(tmp_path / "history.csv")
    assert (int(history[0]["round"]), int(history[-1]["round"])) == (1, result["rounds"])
    assert float(history[-1]["d_kvar"]) == pytest.approx(result["check"]["mean_error_kvar"])


def test_the_files_are_written_when_nobody_reads_the_summary(tmp_path):
    with start_command("run", BARAN_WU, *SIM, "--out", tmp_path) as command:
        command.stdout.close()
        command.wait(100)
    assert varmesh.load_result(tmp_path / "result.json").verified


def test_a_simulation_shows_progress_before_it_ends(monkeypatch):
    monkeypatch.setattr("coordinator.runtime.progress.INTERVAL_S", 0)
    monkeypatch.setattr("coordinator.runtime.progress.TIME_SHARE", 1e9)
    seen = []
    result = varmesh.run("case4", engine="sim", on_progress=seen.append)
    assert any(0 < progress.round < result.rounds for progress in seen)


def test_the_summary_compares_and_warns_of_the_exact_voltage():
    text = invoke("run", BARAN_WU, *SIM).stdout
    for part in ("converged, verified", "no control", "184.938", "local policy", "central optimum"):
        assert part in text
    assert "match the linear optimum, but do NOT hold the limits" in text


@pytest.mark.parametrize("algorithm", ["admm", "sweep"])
def test_an_infeasible_feeder_names_the_bus_and_its_best_voltage(algorithm):
    done = invoke("run", DATA / "infeasible.csv", *SIM, "--algorithm", algorithm, "--json")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["status"], result["verified"]) == (3, "infeasible", False)
    assert "Bus '200' can reach at most 0.930" in done.stderr


@pytest.mark.parametrize(
    ("flags", "exit_code", "status"),
    [
        (["--max-rounds", 2], 1, "round_limit"),
        (["--algorithm", "local"], 0, "converged"),
        (["--algorithm", "none", "--v-min", 0.99], 0, "converged"),
        (["--algorithm", "dual-ascent", "--alpha", 1000], 1, "diverged"),
        (["--drop", 1], 1, "agent_lost"),
    ],
)
def test_exit_codes(flags, exit_code, status):
    done = invoke("run", BARAN_WU, *SIM, "--json", *flags)
    result = json.loads(done.stdout)
    assert (done.exit_code, result["status"], result["verified"]) == (exit_code, status, False)


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "missing.csv"],
        ["run", "case9"],
        ["run", "case1", "--drop", "nan"],
        ["run", "case1", "--out", BARAN_WU],
        ["run", "case1", "--algorithm", "sweep", "--warm-start", BARAN_WU],
        ["study", "case1", "--out", "unused", "--vary", "dorp=1"],
        ["study", "case1", "--out", "unused", "--vary", "drop=0,x"],
        ["study", "case1", "--out", "unused", "--seeds", 10**6],
    ],
)
def test_bad_input_exits_2_with_a_message(arguments):
    done = invoke(*arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert "Error: " in done.stderr


def test_a_warm_start_saves_round_trips(tmp_path):
    cold = varmesh.run(BARAN_WU, engine="sim", algorithm="sweep", out=tmp_path)
    warm = varmesh.run(
        BARAN_WU, engine="sim", algorithm="sweep", warm_start=tmp_path / "result.json"
    )
    assert warm.verified
    assert warm.rounds <= 3 < cold.rounds


def test_a_converted_feeder_has_the_same_flow(tmp_path):
    assert invoke("convert", BARAN_WU, tmp_path / "copy.csv").exit_code == 0
    flow = json.loads(invoke("flow", tmp_path / "copy.csv", "--json").stdout)
    for key, value in EXPECTED["no_control"].items():
        assert flow[key] == pytest.approx(value, rel=1e-6)
    assert len(flow["buses"]) == 33


def test_a_bus_name_stays_text(tmp_path):
    table = tmp_path / "feeder.csv"
    header = BARAN_WU.read_text().splitlines()[0]
    table.write_text(f"{header}\n0,,,,,,,,1\n=cmd()[/red],0,1,1,100,10,0,0,\n")
    done = invoke("run", table, *SIM, "--out", tmp_path / "out")
    assert "=cmd()[/red]" in done.stdout
    assert rows_of(tmp_path / "out" / "buses.csv")[1]["bus"] == "'=cmd()[/red]"


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    table = tmp_path / "Škoda.csv"
    table.write_text(BARAN_WU.read_text())
    with start_command("flow", table, env={**os.environ, "PYTHONIOENCODING": "latin-1"}) as command:
        assert b"\\u0160koda" in command.communicate(timeout=100)[0]


@pytest.mark.slow
def test_a_study_writes_one_row_per_run_and_a_plot(tmp_path):
    grid = ("--vary", "drop=0,0.3", "--vary", "algorithm=admm,sweep", "--seeds", 2, "--delay", 1)
    assert invoke("study", BARAN_WU, *grid, "--jobs", 2, "--out", tmp_path).exit_code == 0
    rows = rows_of(tmp_path / "study.csv")
    assert [row["verified"] for row in rows] == ["True"] * 8
    for clean, lossy in zip(rows[:4], rows[4:], strict=True):
        assert clean["messages"] == lossy["messages"]
        assert float(clean["virtual_s"]) < float(lossy["virtual_s"])
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from varmesh.cli import main; main(['--help'], standalone_mode=False);"
        "sys.exit(bool({'numpy', 'matplotlib', 'rich'} & sys.modules.keys()))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
