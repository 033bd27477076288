"""Programs and files that worked with release 0.1.0 still work. Only public names are used here."""

import csv
import json
import re
import shutil
from contextlib import ExitStack

import pytest
import zmq
from click.testing import CliRunner

import varmesh
from tests.release.surface import describe
from tests.support import DATA, free_ports, start_command
from varmesh.cli import main

RELEASE = DATA / "release-0.1.0"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release"))
    return tmp_path / "release"


def cli(line, exit_code=0):
    done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert done.exit_code == exit_code, done.output
    return done.stdout


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def missing(old, new, values=True, path=""):
    """What `old` has and `new` has not. Keys may have been added anywhere."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, each in old.items():
            if key in new:
                yield from missing(each, new[key], values, f"{path}/{key}")
            else:
                yield f"{path}/{key}"
    elif isinstance(old, list) and isinstance(new, list):
        if values and len(old) != len(new):
            yield f"{path} has another length"
        for index, pair in enumerate(zip(old, new, strict=False)):
            yield from missing(*pair, values, f"{path}/{index}")
    elif isinstance(old, dict | list) or (values and old != new):
        yield f"{path} was {old!r:.60} and is {new!r:.60}"


def newly_required(old, new, path=""):
    for key, each in new.items():
        if isinstance(each, dict):
            before = old.get(key, {})
            if each.get("required") is True and not before.get("required"):
                yield f"{path}/{key}"
            elif key in old:
                yield from newly_required(before, each, f"{path}/{key}")


def header(path):
    with path.open(encoding="utf-8-sig") as file:
        return next(csv.reader(file))


def assert_same_columns_first(old_path, new_path):
    columns = header(old_path)
    assert header(new_path)[: len(columns)] == columns


def setpoints(document):
    return {bus["bus"]: bus["q_kvar"] for bus in document["buses"]}


def test_every_name_argument_attribute_and_flag_is_still_there(folder):
    old, new = read_json(folder / "surface.json"), describe()
    assert list(missing(old, new)) == []
    assert list(newly_required(old, new)) == []


def test_every_setting_is_still_a_keyword_of_run(folder):
    settings = read_json(folder / "run" / "result.json")["settings"]
    for name in ("source", "feeder_sha256", "fault_plan"):
        del settings[name]
    assert varmesh.run("feeder.csv", **settings).verified


@pytest.mark.parametrize("name", ["run", "admm", "infeasible"])
def test_a_result_opens_whole(folder, name):
    path = folder / name / "result.json"
    assert list(missing(read_json(path), json.loads(varmesh.load_result(path).to_json()))) == []


@pytest.mark.parametrize(
    ("name", "flags", "exit_code"),
    [
        ("run", "scenario.toml", 0),
        ("admm", "feeder.csv --engine sim", 0),
        ("infeasible", "feeder.csv --engine sim --algorithm sweep --v-min 0.99", 3),
    ],
)
def test_a_run_keeps_its_keys_and_its_answer(folder, name, flags, exit_code):
    cli(f"run {flags} --out {name}-again", exit_code)
    old, new = (read_json(folder / each / "result.json") for each in (name, f"{name}-again"))
    assert list(missing(old, new, values=False)) == []
    assert list(missing(old["settings"] | {"out": f"{name}-again"}, new["settings"])) == []
    assert (new["status"], new["verified"]) == (old["status"], old["verified"])
    assert setpoints(new) == pytest.approx(setpoints(old), abs=3 * old["check"]["tolerance_kvar"])


def test_a_scenario_keeps_its_faults_and_its_tables(folder):
    faults = varmesh.run("scenario.toml", out="again").faults
    assert min(faults.dropped, faults.duplicated, faults.corrupted) > 0
    assert faults.restarts == 1
    for name in ("buses.csv", "history.csv"):
        assert_same_columns_first(folder / "run" / name, folder / "again" / name)


def test_a_result_is_still_a_warm_start():
    options = {"algorithm": "sweep", "model": "distflow", "engine": "sim", "v_min": 0.955}
    result = varmesh.run("feeder.csv", warm_start="run/result.json", **options)
    assert (result.verified, result.rounds) == (True, 2)


def test_setpoints_that_were_written_back_give_the_same_flow(folder):
    loss_kw = read_json(folder / "run" / "result.json")["loss_kw"]
    assert varmesh.flow("run/feeder_setpoints.csv").loss_kw == pytest.approx(loss_kw, rel=1e-9)


def test_flow_keeps_its_keys(folder):
    old, new = read_json(folder / "flow.json"), json.loads(cli("flow feeder.csv --json"))
    assert list(missing(old, new, values=False)) == []
    assert new["loss_kw"] == pytest.approx(old["loss_kw"], rel=1e-9)


def test_tracking_keeps_its_keys_and_its_answer(folder):
    cli("track feeder.csv --profile profile.csv --algorithm sweep --engine sim --drop 0.1 --out t")
    old, new = (read_json(folder / name / "result.json") for name in ("track", "t"))
    assert list(missing(old, new, values=False)) == []
    for name, totals in old["controllers"].items():
        assert new["controllers"][name]["loss_kwh"] == pytest.approx(totals["loss_kwh"], rel=1e-4)
    assert_same_columns_first(folder / "track" / "steps.csv", folder / "t" / "steps.csv")


def test_a_study_keeps_its_columns(folder):
    cli("study feeder.csv --vary drop=0,0.1 --seeds 1 --jobs 1 --algorithm sweep --out again")
    assert_same_columns_first(folder / "study" / "study.csv", folder / "again" / "study.csv")


def test_a_hosts_table_seats_the_same_buses(folder):
    cli("split feeder.csv --hosts hosts.csv --algorithm sweep --faults node-faults.toml --out new")
    for path in (folder / "nodes").glob("*/*.json"):
        old, new = read_json(path), read_json(folder / "new" / path.parent.name / path.name)
        assert new["bind"] == old["bind"]
        assert list(missing(old, new, values=False)) == []


def put_in_keys_and_ports(nodes):
    pairs, first_port = {}, free_ports()

    def key(found):
        public, secret = pairs.setdefault(found[2], zmq.curve_keypair())
        return json.dumps((secret if found[1] == "secret" else public).decode())

    for path in nodes.rglob("*.json"):
        text = re.sub(r":74(\d\d)\b", lambda m: f":{first_port + int(m[1])}", path.read_text())
        path.write_text(re.sub(r'"(secret|public):(\w+)"', key, text))


def test_node_files_still_run(folder):
    put_in_keys_and_ports(folder / "nodes")
    with ExitStack() as cleanup:
        coordinator = start_command("coordinator", "nodes/coordinator.json", "--json")
        cleanup.callback(coordinator.kill)
        agents = start_command("agent", "nodes/127.0.0.1", "nodes/127.0.0.2", "--json")
        cleanup.callback(agents.kill)
        result, own = (
            json.loads(each.communicate(timeout=100)[0]) for each in (coordinator, agents)
        )
    assert (coordinator.returncode, agents.returncode, result["verified"]) == (0, 0, True)
    assert setpoints(own) == setpoints(result)
    assert set(own["buses"][0]) >= {"bus", "status", "q_kvar", "rounds"}
