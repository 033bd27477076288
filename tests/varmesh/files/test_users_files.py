"""Inputs, edits during a run, two runs at once, and output that cannot be written."""

import json
import os
import shutil
import stat
import subprocess
from pathlib import Path

import pytest

import varmesh
from coordinator.deploy.invitations import inviting
from scenarios.outputs import OutputFile, OutputFolder, lock
from tests.support import COMMAND, start_command, wait_until
from tests.varmesh.files.commands import MANIFEST, QUICK, backups, cli, contents, write

LINES = "from,to,r_ohm,x_ohm\nsub,a,1,1\n"
LOADS = "bus,p_kw,q_kvar\na,100,30\n"


def run(out="out", **options):
    return varmesh.run("feeder.csv", engine="sim", algorithm="sweep", out=out, **options)


def assert_refused(line, named):
    before = contents(".")
    refused = cli(line)
    assert refused.exit_code == 2
    assert f"{named}: is an input" in refused.stderr
    assert contents(".") == before


def test_the_files_that_a_script_reads_are_inputs():
    assert_refused("run lane.dss --engine sim --out .", "buses.csv")


@pytest.mark.slow
def test_so_they_are_for_the_coordinator_of_a_split_script():
    assert cli("split lane.dss --out nodes").exit_code == 0
    assert_refused("coordinator nodes --bind 127.0.0.1:0 --wait 0.01 --out .", "buses.csv")


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("run lines.csv --kv 11 --loads {} --out .", "lines_setpoints.csv"),
        ("track lines.csv --kv 11 --loads {} --out .", "setpoints.csv"),
        ("study lines.csv --kv 11 --loads {} --out .", "convergence.csv"),
        ("compose lines.csv --kv 11 --loads {} --force --out .", "feeder.csv"),
        ("convert lines.csv --kv 11 --loads {} ./loads.csv", "loads.csv"),
    ],
)
def test_a_table_of_loads_is_an_input(line, name):
    Path("lines.csv").write_text(LINES)
    Path(name).write_text(LOADS)
    assert_refused(line.format(name), name)


@pytest.mark.parametrize(
    ("line", "given", "output"),
    [
        ("run study.toml --out out", "study.toml", "history.csv"),
        ("run feeder.csv --faults faults.toml --out out", "faults.toml", "report.html"),
        ("track feeder.csv --profile profile.csv --out out", "profile.csv", "steps.csv"),
        ("track case1 --plant plant.csv --out out", "plant.csv", "result.json"),
        ("split feeder.csv --hosts hosts.csv --out out", "hosts.csv", "coordinator.json"),
        ("compose study.toml --force --out out", "study.toml", "scenario.toml"),
        ("run feeder.csv --algorithm my_idle:Idle --out out", "my_idle.py", "buses.csv"),
    ],
)
def test_an_input_is_known_under_any_other_name(line, given, output):
    Path("study.toml").write_text('feeder = "feeder.csv"')
    Path("hosts.csv").write_text("host\n127.0.0.1\n")
    idle = "from agents.algorithms.baselines import NoControl\nclass Idle(NoControl): pass\n"
    Path("my_idle.py").write_text(idle)
    cli("convert case1 plant.csv")
    Path("out").mkdir()
    Path(given).rename(Path("out", output))
    Path(given).symlink_to(Path("out", output))
    before = contents("out")
    refused = cli(line)
    assert refused.exit_code == 2 and f"{given}: is an input" in refused.stderr
    assert contents("out") == before


def test_an_unrelated_report_an_edited_table_and_a_link_are_kept():
    run()
    Path("out/report.html").write_text("my report")
    edited = Path("out/feeder_setpoints.csv").read_bytes().replace(b"410", b"411")
    Path("out/feeder_setpoints.csv").write_bytes(edited)
    os.utime("out/feeder_setpoints.csv", (0, 0))
    Path("out/buses.csv").unlink()
    Path("out/buses.csv").symlink_to("../history.csv")
    linked = Path("history.csv").read_bytes()
    done = write("run", "out")
    assert done.exit_code == 0
    assert backups("out") == {
        "report.html.bak": b"my report",
        "feeder_setpoints.csv.bak": edited,
        "buses.csv.bak": linked,
    }
    assert "feeder_setpoints.csv.bak, since it was changed after varmesh wrote it" in done.stderr
    assert Path("out/buses.csv").read_text().startswith("bus,q_kvar")


def test_compose_spares_its_source_and_a_users_env():
    Path("own").mkdir()
    shutil.copy("feeder.csv", "own")
    Path("own/.env").write_text("PASSWORD=mine")
    Path("own/.env").chmod(0o600)
    assert_refused("compose own/feeder.csv --out own --force", "own/feeder.csv")
    shutil.copy("faults.toml", "own")
    done = cli("compose feeder.csv --pv-share 1 --faults own/faults.toml --out own --force")
    assert done.exit_code == 0 and "own/.env.bak" in done.stderr
    source = Path("feeder.csv").read_bytes()
    assert backups("own") == {".env.bak": b"PASSWORD=mine", "feeder.csv.bak": source}
    assert stat.S_IMODE(Path("own/.env.bak").stat().st_mode) == 0o600


def test_an_edited_key_and_its_successor_are_both_private():
    write("split", "out")
    with Path("out/coordinator.json").open("a") as file:
        file.write("\n")
    write("split", "out")
    assert list(backups("out")) == ["coordinator.json.bak"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path("out").rglob("*.json*")} == {0o600}


def test_files_that_appear_or_change_during_the_run_are_kept():
    run()
    mine = ["buses.csv", "result.json", "result.previous.json", "feeder_setpoints.csv"]

    def meddle(_):
        Path("out/history.csv").mkdir(exist_ok=True)
        for name in [*mine, "history.csv/notes"]:
            Path("out", name).write_text("mine")

    assert run(on_progress=meddle).verified
    kept = {name for name, data in contents("out").items() if data == b"mine"}
    renamed = {f"{name}.bak" for name in mine if "previous" not in name}
    assert kept == {*renamed, "result.previous.json", "history.csv.bak/notes"}
    assert varmesh.load_result("out/result.json").verified


@pytest.mark.parametrize("command", ["run", "split"])
def test_a_manifest_reaches_no_file_but_the_commands_own(command):
    write(command, "out")
    shutil.copytree("out", "copy")
    Path("out/linked").symlink_to("../copy/127.0.0.1")
    manifest = json.loads(Path("out", MANIFEST).read_text())
    for name, digest in list(manifest["sha256"].items()):
        shutil.copy(f"out/{name}", f"out/my-{digest}.txt")
        others = [f"../copy/{name}", str(Path("copy", name).absolute())]
        others += [f"linked/{Path(name).name}", f"my-{digest}.txt"]
        manifest["sha256"] |= dict.fromkeys(others, digest)
    Path("out", MANIFEST).write_text(json.dumps(manifest))
    before, mine = contents("copy"), set(Path("out").glob("my-*"))
    assert write(command, "out").exit_code == 0
    assert (contents("copy"), set(Path("out").glob("my-*"))) == (before, mine)


def test_keys_are_not_written_through_a_linked_folder():
    Path("out").mkdir()
    Path("out/keys").symlink_to("..")
    refused = write("swarm", "out")
    assert refused.exit_code == 2 and "out/keys: is a link" in refused.stderr


@pytest.mark.parametrize("command", ["run", "track", "study", "paper", "split", "compose"])
def test_a_second_command_is_refused_while_a_run_lasts(command, monkeypatch):
    monkeypatch.setattr(lock, "WAIT_S", 0.0)
    others = []
    run(on_progress=lambda _: others or others.append(write(command, "out")))
    assert others[0].exit_code == 2 and "another varmesh command" in others[0].stderr
    assert varmesh.load_result("out/result.json").verified
    assert write("run", "out").exit_code == 0


@pytest.mark.slow
def test_a_killed_run_leaves_no_lock():
    run()
    endless = ["--engine", "sim", "--stop", "never", "--max-rounds", 10**9]
    with start_command("run", "feeder.csv", *endless, "--out", "out") as process:
        try:
            wait_until(Path("out/result.previous.json").exists)
            with pytest.raises(varmesh.InputError, match="another varmesh command"):
                run()
        finally:
            process.kill()
    assert run().verified
    assert not [name for name in contents("out") if "previous" in name or ".bak" in name]


def test_an_invitation_is_not_taken_from_a_running_coordinator():
    path = Path("invitation.json")
    with inviting(None, path):
        first = path.read_bytes()
        with pytest.raises(varmesh.InputError, match="that is running"), inviting(None, path):
            pass
        assert path.read_bytes() == first
        path.write_text("mine")
    assert path.read_text() == "mine"


def test_a_single_file_is_replaced_until_it_is_edited_also_in_a_locked_folder():
    path = Path("out/trace.csv")
    with OutputFolder(path.parent, []) as folder:
        folder.write("other.csv", "other")
        OutputFile(path, []).write("first")
    OutputFile(path, []).write("second")
    assert backups("out") == {}
    path.write_text("edited")
    OutputFile(path, []).write("third")
    assert (path.read_text(), backups("out")) == ("third", {"trace.csv.bak": b"edited"})


def ended(line, **streams):
    words = [*COMMAND, *line.split()]
    return subprocess.run(words, **{"stderr": subprocess.PIPE, **streams}, text=True, timeout=100)


needs_a_full_disk = pytest.mark.skipif(not Path("/dev/full").exists(), reason="no /dev/full")


@needs_a_full_disk
@pytest.mark.parametrize(
    "line",
    [
        "--help",
        pytest.param("flow feeder.csv --json", marks=pytest.mark.slow),
        pytest.param(f"run feeder.csv {QUICK} --json --out out", marks=pytest.mark.slow),
        pytest.param(f"run feeder.csv {QUICK} --out out", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("cause", ["no space left on device", "broken pipe"])
def test_output_that_cannot_be_written_is_one_message(line, cause):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe, Path("/dev/full").open("w") as disk:
        done = ended(line, stdout=pipe if cause == "broken pipe" else disk)
    assert done.returncode == 2
    assert done.stderr.endswith(f"Error: standard output cannot be written: {cause}\n")
    assert done.stderr.count("Error") == 1 and "Traceback" not in done.stderr
    assert "--out" not in line or varmesh.load_result("out/result.json").verified


@pytest.mark.slow
@needs_a_full_disk
def test_a_log_that_cannot_be_written_does_not_end_the_run():
    with Path("/dev/full").open("w") as disk:
        done = ended(f"run feeder.csv {QUICK} --json", stdout=subprocess.PIPE, stderr=disk)
    assert (done.returncode, json.loads(done.stdout)["verified"]) == (0, True)


@pytest.mark.slow
def test_a_table_on_standard_output_is_added_to_what_is_there():
    Path("log").write_text("before\n")
    with Path("log").open("a") as log:
        assert ended("convert feeder.csv /dev/stdout", stdout=log).returncode == 0
    assert Path("log").read_text().startswith("before\nbus,parent,")
    assert backups(".") == {}
