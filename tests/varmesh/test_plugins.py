"""A user's own algorithm runs without a change to varmesh, and no data file makes code run."""

import json
import shutil
import subprocess
import sys
from typing import NamedTuple

import pytest

import varmesh
from benchmarks.synthetic import random_tree
from tests.support import BARAN_WU, ROOT
from varmesh.plugins import Algorithm, IterativeAlgorithm, Status, wire

TREE = random_tree(4, seed=1)
# As the installed command does, this leaves the current folder off the import path.
COMMAND = [sys.executable, "-P", "-m", "varmesh"]


@wire
class Belief(NamedTuple):
    """It has the name of one of varmesh's own."""

    count: int


class CountsBuses(Algorithm):
    optimises = False

    async def solve(self):
        total = await self.net.gather(Belief(1), lambda a, b: Belief(a.count + b.count))
        self.q_kvar = self.bus.clip((await self.net.broadcast(Belief, lambda: total)).count / 100)
        return Status.CONVERGED


class Overreaches(Algorithm):
    async def solve(self):
        self.q_kvar = 1.01 * self.bus.headroom_kvar
        return Status.CONVERGED


class Idles(IterativeAlgorithm):
    async def run_until(self, last_round):
        while self.net.round < last_round:
            await self.net.end_round()


class NeverEnds(Algorithm):
    async def solve(self):
        while True:
            await self.net.swap([Belief(0)] * len(self.net.channels))
            await self.net.end_round()


def run_in(folder, *words, command=COMMAND):
    arguments = [*command, *map(str, words)]
    return subprocess.run(arguments, cwd=folder, capture_output=True, text=True, timeout=100)


@pytest.mark.parametrize("engine", ["sim", "process"])
def test_a_class_that_no_other_process_can_import_runs(engine):
    result = varmesh.run(TREE, algorithm=CountsBuses, engine=engine)
    assert result.exit_code == 0, result.message
    assert {bus.q_kvar for bus in result.buses if bus.headroom_kvar} == {0.04}


def test_the_check_sees_what_the_algorithm_asked_for():
    """At the optimum this inverter gives all it can, so cut to size the answer would be right."""
    load = {"q_load_kvar": 50, "s_inverter_kva": 30}
    feeder = varmesh.Feeder((varmesh.Bus("s", v_nom_kv=10), varmesh.Bus("a", "s", 1, 1, **load)))
    result = varmesh.run(feeder, algorithm=Overreaches, engine="sim")
    assert (result.verified, result.exit_code, result.setpoints_kvar["a"]) == (False, 1, 30)
    assert "is set to 30.3 kvar" in result.message


def test_an_algorithm_that_does_nothing_gets_no_credit():
    result = varmesh.run(TREE, algorithm=Idles, engine="sim", polish_after="never", max_rounds=50)
    assert (result.status, result.to_tolerance) == ("round_limit", None)


def test_max_rounds_bounds_an_algorithm_that_ignores_it():
    result = varmesh.run(TREE, algorithm=NeverEnds, engine="sim", max_rounds=100)
    assert (result.status, result.rounds) == ("round_limit", 100)


@pytest.mark.slow
def test_the_example_runs_from_the_current_folder(tmp_path):
    shutil.copy(ROOT / "examples" / "gradient.py", tmp_path)
    flags = ("--algorithm", "gradient:Gradient", "--workers", 2, "--json")
    result = json.loads(run_in(tmp_path, "run", BARAN_WU, *flags).stdout)
    assert (result["verified"], result["polished"]) == (True, False)


@pytest.mark.slow
def test_an_entry_point_may_be_named_by_a_scenario(tmp_path):
    shutil.copy(ROOT / "examples" / "gradient.py", tmp_path)
    (record := tmp_path / "mine-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[varmesh.algorithms]\ndescent = gradient:Gradient\n")
    (tmp_path / "s.toml").write_text(f"feeder = '{BARAN_WU}'\nalgorithm = 'descent'\nworkers = 2")
    done = run_in(tmp_path, "run", "s.toml", command=[sys.executable, "-m", "varmesh"])
    assert "descent: converged, verified" in done.stdout, done.stderr


def test_a_scenario_cannot_make_a_module_run(tmp_path):
    (tmp_path / "marker.py").write_text("open('ran', 'w')")
    (tmp_path / "s.toml").write_text("feeder = 'case1'\nalgorithm = 'marker:Any'")
    done = run_in(tmp_path, "run", "s.toml")
    assert (done.returncode, (tmp_path / "ran").exists()) == (2, False)
    assert "s.toml" in done.stderr and "only the flag --algorithm" in done.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"algorithm": "no_such_module:A"}, "cannot be loaded: ModuleNotFoundError"),
        ({"algorithm": "math:pi"}, "is no subclass"),
        ({"algorithm": IterativeAlgorithm}, "lacks run_until"),
        ({"algorithm": 3}, "must be a name"),
        ({"algorithm": Idles, "stop": "residuals"}, "defines no `residuals`"),
        ({"algorithm": CountsBuses, "stop": "never"}, "--stop is for"),
    ],
)
def test_what_is_no_algorithm_is_refused(options, cause):
    with pytest.raises(varmesh.InputError, match=cause):
        varmesh.run(TREE, **options)


def test_an_author_loads_no_array_library():
    script = "import sys, examples.gradient; assert 'numpy' not in sys.modules"
    assert run_in(ROOT, "-c", script, command=[sys.executable]).returncode == 0
