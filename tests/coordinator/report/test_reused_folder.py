"""A folder that is used again loses varmesh's own old files, and nothing else."""

import shutil

import pytest

import varmesh
from tests.support import DATA

RUN_FILES = {"result.json", "buses.csv", "history.csv", "report.html"}
RELEASE = DATA / "release-0.1.0"


@pytest.fixture
def out(tmp_path):
    run(RELEASE / "feeder.csv", tmp_path / "out")
    assert names(tmp_path / "out") == {*RUN_FILES, "feeder_setpoints.csv"}
    return tmp_path / "out"


def run(source, out, **options):
    return varmesh.run(source, algorithm="sweep", engine="sim", out=out, **options)


def names(folder):
    return {path.name for path in folder.iterdir()} - {".varmesh-files"}


def test_only_what_varmesh_wrote_goes(out):
    mine = {"notes.txt", "other_setpoints.csv", "history.csv"}
    for name in mine:
        (out / name).write_text("mine")
    profile = RELEASE / "profile.csv"
    varmesh.track(RELEASE / "feeder.csv", profile, algorithm="sweep", engine="sim", out=out)
    assert names(out) == {*mine, "result.json", "steps.csv", "setpoints.csv", "report.html"}
    run(varmesh.load(RELEASE / "feeder.csv"), out)
    assert names(out) == {*mine, *RUN_FILES, "history.csv.bak"}


def test_an_input_stays(out):
    run(out / "feeder_setpoints.csv", out)
    assert names(out) == {*RUN_FILES, "feeder_setpoints.csv", "feeder_setpoints_setpoints.csv"}


def test_the_file_of_a_loaded_feeder_stays(out):
    run(varmesh.load(out / "feeder_setpoints.csv"), out)
    assert names(out) == {*RUN_FILES, "feeder_setpoints.csv"}


def test_a_table_that_was_edited_since_stays(out):
    with (out / "feeder_setpoints.csv").open("a") as table:
        table.write("e,d,1,1,10,5,0,0,,\n")
    run(varmesh.load(RELEASE / "feeder.csv"), out)
    assert "feeder_setpoints.csv" in names(out)


def test_the_old_result_can_be_the_warm_start_and_is_kept(out, capsys):
    before = (out / "result.json").read_bytes()
    assert run(RELEASE / "feeder.csv", out, warm_start=out / "result.json").rounds == 2
    assert (out / "result.previous.json").read_bytes() == before
    assert "result.previous.json, since it is the warm start" in capsys.readouterr().err
    run(RELEASE / "feeder.csv", out, warm_start=out / "result.previous.json")
    assert (out / "result.previous.json").read_bytes() == before
    assert names(out) == {*RUN_FILES, "feeder_setpoints.csv", "result.previous.json"}


def test_a_run_that_fails_leaves_no_claim_of_success(out):
    def fail(_):
        raise RuntimeError

    with pytest.raises(RuntimeError):
        run(RELEASE / "feeder.csv", out, on_progress=fail)
    assert names(out) == {"result.previous.json"}
    run(RELEASE / "feeder.csv", out)
    assert "result.previous.json" not in names(out)


def test_a_folder_of_the_first_release_is_cleared_too(tmp_path):
    out = shutil.copytree(RELEASE / "run", tmp_path / "out", copy_function=shutil.copy)
    run(varmesh.load(RELEASE / "feeder.csv"), out)
    assert names(out) == RUN_FILES
