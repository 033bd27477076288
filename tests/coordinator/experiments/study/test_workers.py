"""Studies in other processes: our own pool, and a Dask cluster on loopback."""

import csv
import os
import shutil
import signal
import sys
from contextlib import nullcontext
from types import ModuleType

import psutil
import pytest
from click.testing import CliRunner

import varmesh
from coordinator.experiments.study import runner
from tests.support import BARAN_WU, ROOT, alive, free_ports, plan_file, start_command, wait_until
from varmesh.cli import main

OWN_ALGORITHMS = """
from varmesh import Status
from varmesh.plugins import Algorithm

class Half(Algorithm):
    optimises = False

    async def solve(self):
        self.q_kvar = self.bus.local_setpoint_kvar / 2
        return Status.CONVERGED

class Broken(Half):
    async def solve(self):
        return 1 / 0
"""
ENDLESS = ("--vary", "max-rounds=1,1000000000", "--stop", "never", "--seeds", 2, "--jobs", 2)


def study(*arguments):
    return CliRunner().invoke(main, ["study", *map(str, arguments)])


def rows_of(folder):
    return list(csv.DictReader((folder / "study.csv").read_text().splitlines()))


def cluster(workers):
    from distributed import LocalCluster

    port = free_ports()
    # Without an address of its own, the scheduler's web server would listen on every interface.
    places = {"host": "127.0.0.1", "scheduler_port": port, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, threads_per_worker=1, **places)


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_two_dask_workers_give_the_same_table(tmp_path, monkeypatch):
    from distributed import Client

    with cluster(2) as running, Client(running) as client:
        # The workers began in another folder, and cannot find these files.
        monkeypatch.chdir(tmp_path)
        shutil.copy(BARAN_WU, "feeder.csv")
        plan_file(tmp_path, link=[{"bus": "5", "delay_ms": 30}])
        grid = "feeder.csv --vary drop=0,0.2 --vary algorithm=admm,sweep --seeds 2 --v-min 0.9"
        flags = (*grid.split(), "--tol", 0.02, "--faults", "faults.toml")
        assert study(*flags, "--jobs", 1, "--out", "here").exit_code == 0
        done = study(*flags, "--dask", running.scheduler_address, "--out", "there")
        assert done.exit_code == 0, done.output
        ran = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert (sum(ran.values()), sum(map(bool, ran.values()))) == (8, 2)
    assert [row["verified"] for row in rows_of(tmp_path / "there")] == ["True"] * 8
    for name in ("study.csv", "convergence.csv", "study.json"):
        assert (tmp_path / "there" / name).read_text() == (tmp_path / "here" / name).read_text()


@pytest.mark.slow
def test_a_missing_scheduler_or_one_without_workers_is_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "DASK_CONNECT_S", 2)
    monkeypatch.setattr(runner, "DASK_WITHOUT_WORKERS_S", 0.5)
    with cluster(0) as running:
        flags = ("case2", "--dask", running.scheduler_address, "--out", tmp_path)
        done = study(*flags)
    assert (done.exit_code, "has had no worker" in done.stderr) == (1, True)
    done = study(*flags)
    assert (done.exit_code, "cannot connect" in done.stderr) == (2, True)


@pytest.mark.slow
def test_a_scheduler_of_another_version_is_named(tmp_path):
    import distributed

    def old_identity(comm=None):
        """It lacks the arguments that a newer client sends."""

    with cluster(0) as running:
        old = {
            "packages": {"python": "3.9.1.final.0", "dask": "2024.8.0", "distributed": "2024.8.1"}
        }
        running.scheduler.handlers |= {"identity": old_identity, "versions": lambda: old}
        done = study("case2", "--dask", running.scheduler_address, "--out", tmp_path)
    assert done.exit_code == 2 and f"distributed {distributed.__version__} and" in done.stderr
    assert "dask 2024.8.0, distributed 2024.8.1 and Python 3.9 on the scheduler" in done.stderr


def test_without_dask_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = study("case2", "--dask", "tcp://127.0.0.1:1", "--out", tmp_path)
    assert (done.exit_code, "varmesh[dask]" in done.stderr) == (2, True)


@pytest.mark.slow
def test_a_users_own_algorithm_runs_in_the_pool(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_ALGORITHMS)
    flags = ("--vary", "algorithm=mine:Half,local", "--seeds", 1, "--jobs", 2, "--out", tmp_path)
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "PYTHONSAFEPATH": "1"}
    with start_command("study", BARAN_WU, *flags, cwd=tmp_path, env=environment) as process:
        _, errors = process.communicate(timeout=100)
    assert process.returncode == 0, errors
    half, local = (float(row["loss_kw"]) for row in rows_of(tmp_path))
    assert local < half < varmesh.flow(BARAN_WU).loss_kw


@pytest.mark.parametrize("pooled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_class_that_raises_is_named_and_loses_no_earlier_run(tmp_path, monkeypatch, pooled):
    monkeypatch.setitem(sys.modules, "in_a_notebook", module := ModuleType("in_a_notebook"))
    exec(OWN_ALGORITHMS, vars(module))
    vary = {"algorithm": [module.Half, module.Broken]}
    with (
        runner.process_pool(1) if pooled else nullcontext() as executor,
        pytest.raises(Exception, match=r"division by zero(.|\n)*algorithm in_a_notebook:Broken"),
    ):
        varmesh.study(BARAN_WU, vary, seeds=1, out=tmp_path, executor=executor)
    assert [row["algorithm"] for row in rows_of(tmp_path)] == ["in_a_notebook:Half"]


@pytest.mark.slow
@pytest.mark.parametrize(("victim", "exit_code"), [("command", 130), ("worker", 1)])
def test_an_interrupt_or_a_killed_worker_keeps_the_ended_runs(tmp_path, victim, exit_code):
    with start_command("study", BARAN_WU, *ENDLESS, "--out", tmp_path) as process:
        try:
            assert b"1 of 4 runs" in process.stderr.readline()
            children = psutil.Process(process.pid).children()
            if victim == "worker":
                next(child for child in children if "spawn_main" in str(child.cmdline())).kill()
            else:
                process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, b"Traceback" in errors) == (exit_code, False)
    assert {row["rounds"] for row in rows_of(tmp_path)} == {"1"}
    wait_until(lambda: not any(map(alive, children)))
