"""Programs and files that worked with a release still work. Only public names are used here."""

import json
import re
from pathlib import Path

import pytest

import varmesh
from tests.release import compare
from tests.release.releases import (
    RELEASES,
    call,
    commands,
    files_in,
    functions,
    read,
    run_nodes,
    unpack,
)
from tests.release.surface import describe, observe

# How closely each command must repeat itself; the others run agents.
COMPARISONS = {
    "flow": compare.other_values,
    "convert": compare.other_values,
    "split": compare.other_shape,
}
# The values that a release had wrong, by output or function. The changelog names each.
CORRECTED = {
    # Volt-VAr gave real power priority.
    "track-curtailed": r".*volt.var",
    "frames": r"/steps/columns/volt_var_(v_max_pu|excess_pu|max_loading_percent)/",
    # One inverter ran below its cut-in, in the two later steps.
    "track-three-phase": r".*(/[12] |_kwh |v_min_pu )",
    "tracks": r"/fork.dss/.*(/[12][ /]|_kwh |v_min_pu )",
}


def uncorrected(name, differences):
    corrected = re.compile(CORRECTED.get(str(name), "$"))
    return [each for each in differences if each.endswith("is gone") or not corrected.match(each)]


@pytest.fixture(autouse=True)
def folder(release, tmp_path, monkeypatch):
    monkeypatch.chdir(unpack(release, tmp_path / "release"))
    monkeypatch.syspath_prepend(tmp_path / "release")


def case(release, name, *values, slow=False):
    marks = [pytest.mark.slow] if slow else []
    return pytest.param(release, *values, id=f"{release.name}/{name}", marks=marks)


def each_command(*verbs, slow=False):
    cases = [
        case(release, command.output, command, slow=slow or command.slow)
        for release in RELEASES
        for command in commands(release)
        if command.verb in verbs or not verbs
    ]
    return pytest.mark.parametrize(("release", "command"), cases)


each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def setpoints(document):
    return {bus["bus"]: bus["q_kvar"] for bus in document["buses"]}


def assert_written_back_with_its_loss(out):
    loss_kw = read(out / "result.json")["loss_kw"]
    for path in out.glob("*_setpoints.*"):
        assert varmesh.flow(path).loss_kw == pytest.approx(loss_kw, rel=1e-7)


@each_release
def test_every_name_argument_attribute_and_flag_is_still_there():
    old, new = read(Path("surface.json")), describe()
    assert list(compare.missing(compare.without_required(old), new)) == []
    assert list(compare.newly_required(old, new)) == []


@each_command()
def test_a_command_writes_the_same_files_with_the_same_answer(command):
    stored = command.output.rename(f"stored-{command.output}")
    command.run()
    differ = COMPARISONS.get(command.verb, compare.other_answer)
    assert files_in(stored)
    for old_path in files_in(stored):
        new_path = command.output / old_path.relative_to(stored)
        assert new_path.is_file()
        if old_path.suffix not in (".csv", ".json"):
            continue
        old, new = read(old_path), read(new_path)
        is_history = old_path.stem in ("history", "convergence")
        differences = (compare.other_shape if is_history else differ)(old, new)
        assert uncorrected(command.output, differences) == [], new_path
        if old_path.suffix == ".csv":
            assert list(new)[: len(old)] == list(old), new_path
        if command.verb == "split":
            assert new["bind"] == old["bind"]
    assert [name for name in command.also_writes if not (command.output / name).is_file()] == []
    if command.verb == "run":
        assert_written_back_with_its_loss(command.output)


@each_command("run", "track", "study", slow=True)
def test_a_folder_can_be_used_again(command):
    path = command.output / ("study.csv" if command.verb == "study" else "result.json")
    stored_ns = path.stat().st_mtime_ns
    command.run()
    assert path.stat().st_mtime_ns != stored_ns


@each_command("run")
def test_a_result_opens_whole(command):
    old = read(path := command.output / "result.json")
    result = varmesh.load_result(path)
    assert list(compare.missing(old, json.loads(result.to_json()))) == []
    assert result.setpoints_kvar == setpoints(old)
    assert_written_back_with_its_loss(command.output)


@each_command("run", slow=True)
def test_every_setting_is_still_a_keyword_of_run(command):
    old = read(command.output / "result.json")
    options = old["settings"] | {"out": None}
    source = options.pop("source")
    del options["feeder_sha256"], options["fault_plan"]
    result = varmesh.run(source, **options)
    assert (result.status, result.verified) == (old["status"], old["verified"])
    for fault in ("dropped", "duplicated", "corrupted"):
        assert bool(getattr(result.faults, fault)) == bool(old["faults"][fault])
    assert result.faults.restarts == old["faults"]["restarts"]


@each_release
def test_a_result_is_still_a_warm_start():
    options = {"algorithm": "sweep", "model": "distflow", "engine": "sim", "v_min": 0.955}
    result = varmesh.run("feeder.csv", warm_start="run/result.json", **options)
    assert result.verified
    assert result.rounds <= 2


@each_command("split")
def test_node_files_still_run(command):
    printed = run_nodes(command.output)
    assert printed["coordinator"]["verified"]
    assert setpoints(printed["agent"]) == setpoints(printed["coordinator"])
    assert set(printed["agent"]["buses"][0]) >= {"bus", "status", "q_kvar", "rounds"}
    if (stored := command.output.with_suffix(".json")).exists():
        assert list(compare.other_answer(read(stored), printed)) == []


@pytest.mark.parametrize(
    ("release", "function"),
    [
        case(release, name, name, slow=settings.get("slow", False))
        for release in RELEASES
        for name, settings in functions(release).items()
    ],
)
def test_a_program_sees_the_same_attributes_types_and_values(release, function):
    old = read(Path("program", f"{function}.json"))
    new = json.loads(json.dumps(observe(call(function), like=old)))
    is_exact = functions(release)[function].get("exact")
    differ = compare.other_values if is_exact else compare.other_answer
    assert uncorrected(function, differ(old, new)) == []


@each_release
def test_the_stored_files_hold_no_key_and_no_path(release):
    for path in files_in(release):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r'key": ?"(?!secret:|public:)|["\s]/\w+/', text), path
