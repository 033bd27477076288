import os
import shutil

import pytest

from coordinator.experiments.paper import reproduce
from coordinator.experiments.study import plots
from coordinator.report import document
from coordinator.runtime.engines import remote
from tests.varmesh.files.commands import FEEDER, OWN_FILES


@pytest.fixture(autouse=True)
def beside_the_inputs(tmp_path, monkeypatch):
    """Work in a folder with copies of the inputs, and spare the time of pictures and farewells."""
    for path in (FEEDER, FEEDER.with_name("profile.csv"), *OWN_FILES.iterdir()):
        shutil.copy(path, tmp_path)
    (tmp_path / "faults.toml").write_text('[[partition]]\nbus = "b"\nstart_s = 1\nend_s = 2\n')
    monkeypatch.chdir(tmp_path)

    def fresh(names):
        return {name: os.urandom(8) for name in names}

    monkeypatch.setattr(reproduce, "reproduce", lambda *_: (fresh(reproduce.FILE_NAMES), []))
    monkeypatch.setattr(plots, "pictures", lambda *given: fresh(given[-1]))
    monkeypatch.setattr(document, "_scripts", lambda: ("", ""))
    monkeypatch.setattr(remote, "FAREWELL_S", 0.0)
