import shutil

import pytest

import varmesh
from tests.support import BARAN_WU

QUICK = {"engine": "sim", "algorithm": "sweep"}


def test_a_file_comes_back_with_its_setpoints(tmp_path):
    result = varmesh.run(BARAN_WU, out=str(tmp_path), **QUICK)
    names = {"result.json", "buses.csv", "history.csv", "report.html", "baran-wu-33_setpoints.csv"}
    assert {path.name for path in tmp_path.iterdir()} == {*names, ".varmesh-files"}
    flow = varmesh.flow(tmp_path / "baran-wu-33_setpoints.csv")
    assert flow.loss_kw == pytest.approx(result.loss_kw)


def test_results_never_overwrite_the_source(tmp_path):
    source = shutil.copy(BARAN_WU, tmp_path / "buses.csv")
    with pytest.raises(varmesh.InputError, match="would overwrite it"):
        varmesh.run(source, out=str(tmp_path), **QUICK)
    assert source.read_bytes() == BARAN_WU.read_bytes()


def test_a_source_spoilt_during_the_run_costs_only_a_warning(tmp_path, capsys):
    source = shutil.copy(BARAN_WU, tmp_path / "feeder.csv")
    result = varmesh.run(
        source, out=str(tmp_path), on_progress=lambda _: source.write_text("?"), **QUICK
    )
    assert result.verified
    assert (tmp_path / "report.html").exists()
    assert "not written back" in capsys.readouterr().err
