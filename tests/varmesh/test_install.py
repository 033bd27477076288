"""The product as users install it: no extras, no source tree, another folder."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.support import BARAN_WU, ROOT


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_it_runs_from_a_wheel_and_from_a_git_url(tmp_path):
    def call(program, *arguments, check=True):
        done = subprocess.run([program, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert not (check and done.returncode), done.stderr
        return done

    call(sys.executable, "-m", "venv", "env")
    pip, varmesh = tmp_path / "env/bin/pip", tmp_path / "env/bin/varmesh"
    call(pip, "wheel", "--no-deps", ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    for source in (wheel, f"git+{ROOT.as_uri()}"):
        call(pip, "uninstall", "--yes", "varmesh")
        call(pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", source)
        result = json.loads(call(varmesh, "run", BARAN_WU, "--json", "--out", "out").stdout)
        assert result["verified"]
        assert len({bus["pid"] for bus in result["buses"]}) == 33
        assert "plotly" in (tmp_path / "out/report.html").read_text()
        on_line = ("--algorithm", "admm-online", "--engine", "sim", "--hours", "12-12:01", "--json")
        track = json.loads(call(varmesh, "track", BARAN_WU, *on_line).stdout)
        assert track["status"] == "completed"

    shutil.copy(ROOT / "examples" / "gradient.py", tmp_path)
    flags = ("--algorithm", "gradient:Gradient", "--json")
    result = json.loads(call(varmesh, "run", BARAN_WU, *flags).stdout)
    assert (result["verified"], result["polished"]) == (True, False)
    assert len({bus["pid"] for bus in result["buses"]}) == 33

    (tmp_path / "net.json").write_text(
        '{"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": {"bus": 0}}'
    )
    refused = call(varmesh, "flow", "net.json", check=False)
    assert refused.returncode == 2
    assert "varmesh[pandapower]" in refused.stderr
