import csv
import json
import shlex
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
from click.testing import CliRunner

from scenarios.formats.table import write_table
from varmesh.cli import main

SWEEP = ["--algorithm", "sweep", "--model", "distflow"]


@pytest.fixture
def source(feeder, tmp_path):
    write_table(feeder, tmp_path / "my street.csv")
    return str(tmp_path / "my street.csv")


def invoke(*words):
    return CliRunner().invoke(main, ["track", *map(str, words)], catch_exceptions=False)


def test_json_and_the_files_hold_one_result_that_replays(source, write, tmp_path):
    profile, out = write("time,load,pv\n12:00,0.5,1\n12:01,2,1.5\n"), tmp_path / "out"
    faults = ["--engine", "sim", "--delay", 5, "--drop", 0.1]
    done = invoke(source, "--profile", profile, *SWEEP, *faults, "--json", "--out", out)
    result = json.loads(done.stdout)
    assert done.exit_code == 0
    assert result == json.loads((out / "result.json").read_text())
    assert result["format"] == 1
    for name in ("none", "local", "volt-var", "central", "sweep"):
        assert result["controllers"][name].keys() >= {"loss_kwh", "v_min_pu", "v_max_pu"}
    assert "PV is clipped at the inverters' ratings in 1 of 2 steps" in done.stderr
    assert "Volt-VAr" in (out / "report.html").read_text(encoding="utf-8")

    rows = list(csv.DictReader((out / "steps.csv").read_text().splitlines()))
    losses_kw = result["controllers"]["volt-var"]["series"]["loss_kw"]
    assert [float(row["volt_var_loss_kw"]) for row in rows] == losses_kw
    assert [row["time"] for row in rows] == ["12:00:00", "12:01:00"]
    rows = list(csv.DictReader((out / "setpoints.csv").read_text().splitlines()))
    assert list(rows[0]) == ["time_s", "time", *(f"q_kvar:{bus}" for bus in "bcde")]
    assert [float(row["q_kvar:e"]) for row in rows] == result["setpoints_kvar"]["e"]

    replay = shlex.split(done.stderr.split("Replay: varmesh track ")[1].splitlines()[0])
    again = json.loads(invoke(*replay, "--json").stdout)
    assert (again["series"], again["faults"]) == (result["series"], result["faults"])


def test_a_plant_replays_and_is_never_overwritten(feeder, source, tmp_path):
    plant, out = tmp_path / "steps.csv", tmp_path / "out"
    write_table(feeder, plant)
    flags = ["--plant", plant, "--model-error", -0.2, "--noise", 0.001, "--feedback"]
    flags += ["--fallback", "volt-var", "--hours", "19-19:02", "--engine", "sim", *SWEEP]
    done = invoke(source, *flags, "--json", "--out", out)
    series = json.loads(done.stdout)["series"]
    assert "On the plant" in done.stderr
    rows = list(csv.DictReader((out / "steps.csv").read_text().splitlines()))
    assert [float(row["limit_error_pu"]) for row in rows] == series["limit_error_pu"]

    replay = shlex.split(done.stderr.split("Replay: varmesh track ")[1].splitlines()[0])
    assert json.loads(invoke(*replay, "--json").stdout)["series"] == series
    table = plant.read_text()
    assert invoke(source, *flags, "--out", tmp_path).exit_code == 2
    assert plant.read_text() == table


def test_bad_input_exits_2_and_no_input_is_overwritten(source, write, tmp_path):
    done = invoke(source, "--profile", write("time,load,pv\n0,x,1\n"), "--json")
    assert (done.exit_code, done.stdout) == (2, "")
    assert "row 2" in done.stderr

    profile = write("time,load,pv\n0,1,1\n", "steps.csv")
    assert invoke(source, "--profile", profile, "--out", tmp_path).exit_code == 2
    assert profile.read_text() == "time,load,pv\n0,1,1\n"


def test_options_of_a_single_solve_are_not_offered():
    text = invoke("--help").stdout
    assert all(flag in text for flag in ("--delay", "--soft-limits"))
    assert not any(flag in text for flag in ("--warm-start", "--max-inverters", "--weight-change"))


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_keeps_the_steps_so_far_and_leaves_no_process(source, tmp_path):
    words = [source, *SWEEP, "--step", "1", "--json", "--out", str(tmp_path)]
    with subprocess.Popen(
        [sys.executable, "-m", "varmesh", "track", *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as command:
        try:
            next(line for line in command.stderr if "86,400 steps" in line and line[0] != "0")
            family = psutil.Process(command.pid).children(recursive=True)
            command.send_signal(signal.SIGINT)
            result = json.loads(command.communicate(timeout=60)[0])
        finally:
            command.kill()
    assert (command.returncode, result["status"]) == (130, "interrupted")
    assert 0 < result["steps"] == len(result["series"]["rounds"]) < result["planned_steps"]
    assert len((tmp_path / "steps.csv").read_text().splitlines()) == 1 + result["steps"]
    assert len(family) >= 7
    for process in psutil.wait_procs(family, timeout=5)[1]:
        with suppress(psutil.NoSuchProcess):
            assert process.status() == psutil.STATUS_ZOMBIE
