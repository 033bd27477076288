"""Results as a Python user meets them."""

import subprocess
import sys

import pytest

import varmesh
from tests.support import BARAN_WU


@pytest.fixture(scope="module")
def result():
    return varmesh.run(BARAN_WU, algorithm="sweep", engine="sim")


def test_the_exact_model_alone_selects_the_sweep_and_holds_the_limits(result):
    exact = varmesh.run(BARAN_WU, model="distflow", engine="sim")
    assert (exact.settings["algorithm"], exact.verified, exact.limits_held) == ("sweep", True, True)
    assert (result.verified, result.exit_code, result.limits_held) == (True, 0, False)
    assert "match the linear optimum, but do NOT hold" in result.message
    assert "--model distflow" in result.message


def test_a_scenarios_own_algorithm_is_not_replaced(tmp_path):
    (tmp_path / "s.toml").write_text("feeder = 'case1'\nalgorithm = 'admm'")
    with pytest.raises(varmesh.InputError, match="admm cannot solve --model distflow"):
        varmesh.run(tmp_path / "s.toml", model="distflow")


def test_a_substation_outside_the_limits_does_not_count():
    source = varmesh.Bus("s", v_nom_kv=10, v_set_pu=1.06)
    feeder = varmesh.Feeder((source, varmesh.Bus("a", "s", 5, 5, 400)))
    assert varmesh.run(feeder, algorithm="none", engine="sim").limits_held


def test_a_result_has_a_history_and_frames(result, tmp_path):
    assert [row.round for row in result.history] == list(range(1, result.rounds + 1))
    assert result.to_frame()["q_kvar"].to_dict() == result.setpoints_kvar
    assert result.to_frame("history").loc[result.rounds, "loss_kw"] == result.loss_kw
    (tmp_path / "r.json").write_text(result.to_json())
    assert varmesh.load_result(tmp_path / "r.json").history == result.history


def test_without_pandas_a_frame_names_the_extra(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"varmesh\[pandas\]"):
        result.to_frame()


def test_a_result_prints_in_a_few_lines_and_keeps_names_as_text():
    far = varmesh.Bus("<b>far</b>", "s", 10, 10, 900)
    result = varmesh.run(varmesh.Feeder((varmesh.Bus("s", v_nom_kv=10), far)), engine="sim")
    assert len(repr(result).splitlines()) < 10
    assert repr(result).startswith("Result: infeasible, not verified")
    assert "&lt;b&gt;far" in result._repr_html_() and "<b>" not in result._repr_html_()


@pytest.mark.parametrize("name", ["agents", "scenarios"])
@pytest.mark.parametrize("words", [["script.py"], ["-m", "varmesh", "run", "case1"]])
def test_a_users_module_that_hides_a_package_is_named(tmp_path, name, words):
    (tmp_path / f"{name}.py").touch()
    (tmp_path / "script.py").write_text("import varmesh; varmesh.load('case1')")
    done = subprocess.run([sys.executable, *words], cwd=tmp_path, capture_output=True, text=True)
    assert f"{name}.py hides varmesh's own package '{name}'" in done.stderr.splitlines()[-1]
