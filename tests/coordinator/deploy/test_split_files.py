import json
import re
import stat
import sys
from dataclasses import replace

import pytest
from click.testing import CliRunner

import varmesh
from coordinator.config.problem import pose_problem
from coordinator.deploy.files import CoordinatorFile, read_record
from coordinator.deploy.split import bus_file_name, deployment_specs, restore_problem
from protocol.transport.node_file import RANGES, NodeFile
from scenarios import validation
from scenarios.errors import InputError
from scenarios.formats.table import write_table
from tests.coordinator.deploy.harness import BUSES, cli
from varmesh.cli import main


def test_each_file_is_private_and_holds_one_secret_and_one_bus(site):
    folder = site.split()
    texts = {path: path.read_text() for path in folder.rglob("*.json")}
    assert len(texts) == len(BUSES) + 1
    assert {stat.S_IMODE(path.stat().st_mode) for path in texts} == {0o600}
    for text in texts.values():
        secret = json.loads(text)["secret_key"]
        assert sum(secret in other for other in texts.values()) == 1
    own = texts[site.file_of("c")]
    assert re.findall(r'"name": "(.*)"', own) == ["c"]
    assert [route.bus_id for route in site.node("c").neighbours] == [BUSES.index("b")]
    assert "*" in (folder / ".gitignore").read_text().split()


def test_the_files_give_back_the_problem_without_what_it_was_made_from(site):
    plan = site.folder / "faults.toml"
    plan.write_text('[[partition]]\nbus = "b"\nstart_s = 1\nend_s = 2\n')
    options = {"algorithm": "sweep", "faults": str(plan), "drop": 0.1, "pv_share": 1.0, "seed": 3}
    posed = pose_problem(str(site.feeder), options)
    path = site.split("--faults", plan, "--drop", 0.1, "--pv-share", 1, "--seed", 3)
    path /= "coordinator.json"
    plan.unlink()
    site.feeder.unlink()
    restored, *_ = restore_problem(read_record(path, CoordinatorFile), path, {})
    assert restored.replay_settings() == posed.replay_settings()
    for bus, spec in zip(BUSES, deployment_specs(posed), strict=True):
        assert site.node(bus).spec._replace(run_id=0) == spec._replace(run_id=0)


@pytest.mark.parametrize("name", ["../../etc/passwd", "a/b\\c", "CON", "-rf *", "Süd\n", "x" * 500])
def test_a_bus_name_cannot_make_an_unsafe_file_name(name):
    assert re.fullmatch(r"bus-007(-\w{1,40})?\.json", bus_file_name(7, name, 251), re.ASCII)


def test_names_that_look_alike_get_files_of_their_own_and_keep_their_text(site):
    names = dict(zip(BUSES, ("../x", "..\\x", "X", "x", "変電所"), strict=True))
    feeder = varmesh.load(site.feeder)
    buses = [replace(b, name=names[b.name], parent=names.get(b.parent)) for b in feeder.buses]
    write_table(feeder.with_buses(buses), site.feeder)
    paths = sorted(site.split().glob("*/*"))
    assert len({path.name.lower() for path in paths}) == len(names)
    stored = [read_record(path, NodeFile).spec.agents[0].bus.name for path in paths]
    assert stored == list(names.values())


def test_an_earlier_split_is_replaced_only_by_force_and_then_wholly(site):
    folder = site.split()
    again = ("split", site.feeder, "--out", folder, "--host", "127.0.0.2")
    assert "--force" in cli(*again).output
    assert cli(*again, "--force").exit_code == 0
    assert {path.parent.name for path in folder.glob("*/*")} == {"127.0.0.2"}


def test_keys_are_not_written_among_other_files(site):
    refused = cli("split", site.feeder, "--out", site.folder, "--force")
    assert refused.exit_code == 2 and "not empty" in refused.output
    assert [path.name for path in site.folder.iterdir()] == ["feeder.csv"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format": 1', '"format": 2', "has format 2, and this varmesh reads 1"),
        ('"varmesh bus"', '"varmesh coordinator"', "this is a varmesh coordinator file"),
        ('"p_net_kw": 520.0', '"p_net_kw": "520"', r"agents\[0\].bus.p_net_kw must be a number"),
        ('"p_net_kw": 520.0', '"p_net_kw": NaN', "p_net_kw must be a number"),
        ('"p_net_kw": 520.0,', "", "bus.p_net_kw is missing"),
        ('"p_net_kw"', '"p_kw"', r"unknown field 'spec.agents\[0\].bus.p_kw'"),
        ('"bind"', '"bind": "", "bind"', "'bind' is given twice"),
        ('"bind": "', '"bind": "a b', "bind: .* is not a host name"),
        ('"secret_key": "', '"secret_key": "x', "secret_key is not a CURVE key"),
        ('"parent_id": 1', '"parent_id": 0', "neighbours must list"),
        ('"run_id": ', '"run_id": 99999999999', "every id must be"),
        ('"v_nom_kv": 12.47', '"v_nom_kv": Infinity', "v_nom_kv must be at most 1500, not inf"),
        ('"v_nom_kv": 12.47', '"v_nom_kv": 0', "v_nom_kv must be at least 0.01, not 0"),
        ('"max_rounds": 100000', '"max_rounds": 1.5', "max_rounds must be a whole number"),
        ('"rating_kva": 700.0', '"rating_kva": 7', "headroom_kvar cannot be above"),
        ('"memory": []', '"memory": [0, 1e999]', r"memory\[1\] must be at most"),
        ('"memory": []', '"memory": 3', "memory must be a list, not 3"),
        ("{", "[" * 100_000, "nested too deeply"),
        ("{", "", "not valid JSON"),
    ],
    ids=lambda value: value[:24],
)
def test_a_damaged_bus_file_is_named_with_the_cause(site, old, new, cause):
    site.split()
    path = site.file_of("b")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"{re.escape(str(path))}: .*{cause}"):
        read_record(path, NodeFile)


def test_no_number_in_a_bus_file_may_be_absurd(site):
    site.split("--drop", 0.1, "--faults", site.slowness(1), "--weight-change", "d:2:10")
    path = site.file_of("d")
    text = path.read_text()
    numbers = list(re.finditer(r'"(?!format|end_s)(\w+)": (-?\d[\d.e+-]*)', text))
    assert len(numbers) > 40
    for index, number in enumerate(numbers):
        absurd = ("Infinity", "-Infinity", "NaN", "1e30", "9" * 400)[index % 5]
        path.write_text(text[: number.start(2)] + absurd + text[number.end(2) :])
        with pytest.raises(InputError, match=rf"\.{number[1]}\b"):
            read_record(path, NodeFile)


def test_a_bus_file_takes_whatever_a_feeder_table_takes():
    for name in RANGES.keys() & validation.RANGES.keys():
        (lowest, highest), (least, most) = RANGES[name], validation.RANGES[name]
        assert lowest <= least and most <= highest, name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_bus_file_survives_an_editor(site, encoding):
    site.split()
    node, path = site.node("b"), site.file_of("b")
    path.write_text(
        path.read_text().replace(".0,", ",").replace(": 100000,", ": 1e5,"),
        encoding,
        newline="\r\n",
    )
    assert repr(site.node("b")) == repr(node)


def test_options_cannot_differ_from_the_agents_files(site):
    refused = cli("coordinator", site.split(), "--algorithm", "admm")
    assert refused.exit_code == 2 and "give them to varmesh split" in refused.output


def test_the_coordinators_flag_loads_an_algorithm_that_is_not_installed(tmp_path, monkeypatch):
    flag = "--algorithm=examples.gradient:Gradient"
    assert CliRunner().invoke(main, ["split", "case1", f"--out={tmp_path}", flag]).exit_code == 0
    monkeypatch.setattr("agents.algorithms._loaded", {})
    monkeypatch.setattr("varmesh.cli.deploy._run", lambda *_: sys.exit(7))
    assert CliRunner().invoke(main, ["coordinator", str(tmp_path), flag]).exit_code == 7
