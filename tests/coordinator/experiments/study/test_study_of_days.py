"""With an option that only `track` has, each cell of a study is a track."""

import csv
import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

import varmesh
from scenarios.formats.table import write_table
from tests.support import BARAN_WU
from varmesh.cli import main

NOON = {"hours": "12-12:30", "step_s": 900, "algorithm": "sweep"}


def test_each_cell_is_the_track_of_its_options():
    rows = varmesh.study(BARAN_WU, "model-error=0,0.3", seeds=2, **NOON).rows
    assert len({row["loss_kwh"] for row in rows}) == 4
    for row in rows:
        options = {"model_error": row["model_error"], "seed": row["seed"], **NOON}
        controllers = varmesh.track(BARAN_WU, engine="sim", **options).controllers
        assert row["loss_kwh"] == controllers["sweep"].loss_kwh
        assert row["volt_var_outside_s"] == controllers["volt-var"].outside_s


def test_feedback_goes_only_to_the_algorithms_that_can_take_it():
    vary, options = {"algorithm": ["sweep", "local"]}, NOON | {"algorithm": None, "feedback": True}
    rows = varmesh.study(BARAN_WU, vary, seeds=1, **options).rows
    assert [row["not_applied"] for row in rows] == ["", "feedback"]
    with pytest.raises(varmesh.InputError, match="--max-inverters is not for track"):
        varmesh.study(BARAN_WU, "noise=0", max_inverters=1, **NOON)


@pytest.mark.slow
def test_the_command_varies_files_and_replaces_a_study_of_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    feeder = varmesh.load(BARAN_WU)
    for name, factor in ("same", 1), ("weak", 2):
        buses = (replace(bus, r_ohm=factor * bus.r_ohm) for bus in feeder.buses)
        write_table(feeder.with_buses(buses), tmp_path / f"{name}.csv")
    (tmp_path / "day.csv").write_text("time,load,pv\n0,0.5,1\n900,0.6,1\n")
    common = ["study", str(BARAN_WU), "--algorithm=sweep", "--seeds=1", "--jobs=1", "--out=out"]
    for more in ["--vary=drop=0"], ["--vary=plant=same.csv,weak.csv", "--profile=day.csv"]:
        done = CliRunner().invoke(main, [*common, *more])
        assert done.exit_code == 0, done.output
    same, weak = csv.DictReader((tmp_path / "out/study.csv").read_text().splitlines())
    assert float(weak["loss_kwh"]) == pytest.approx(2 * float(same["loss_kwh"]), rel=0.2)
    assert "lost kWh" in done.output
    assert json.loads((tmp_path / "out/study.json").read_text())["options"]["profile"] == "day.csv"
    assert {path.stem for path in (tmp_path / "out").glob("[a-z]*")} == {"study"}
