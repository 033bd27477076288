"""A user's algorithm on separate hosts. Only a flag may name code that is not installed."""

import json
import shutil

import pytest

from tests.coordinator.deploy.harness import setpoints_of
from tests.support import wait_until
from tests.varmesh import faulty_algorithms

MODULE = """
from pathlib import Path
from agents.algorithms.sweep import Sweep

Path("imported").touch()

class Mine(Sweep):
    pass
"""
FLAG = ("--algorithm", "mine:Mine")


@pytest.fixture
def start(site):
    (site.folder / "mine.py").write_text(MODULE)
    return lambda *words: site.start(*words, cwd=site.folder)


def name_it_in_the_files(folder):
    for path in folder.rglob("*.json"):
        path.write_text(path.read_text().replace('"sweep"', '"mine:Mine"'))


@pytest.mark.slow
def test_the_commands_that_split_prints_run_it(site, start):
    places = ("--host", f"127.0.0.1:{site.port + 1}", "--coordinator", f"127.0.0.1:{site.port}")
    split = start("split", site.feeder, "--out", "nodes", *places, *FLAG)
    assert split.wait() == 0
    commands = [line.partition("#")[0].split()[1:] for line in split.out.splitlines()[1:]]
    coordinator, agents = (start(*words, "--json") for words in commands)
    assert (coordinator.wait(), agents.wait()) == (0, 0)
    assert setpoints_of(json.loads(coordinator.out)) == site.expected().setpoints_kvar


@pytest.mark.parametrize("command", ["agent", "coordinator"])
def test_a_file_cannot_make_it_run(site, start, command):
    name_it_in_the_files(site.split())
    refused = start(command, "nodes")
    assert refused.wait() == 2 and "only the flag --algorithm may name code" in refused.err
    assert ".json: " in refused.err and not (site.folder / "imported").exists()


@pytest.mark.slow
def test_a_coordinator_cannot_make_a_replica_run_it(site, start):
    address = f"127.0.0.1:{site.port}"
    flags = ("--invite", "invitation.json", "--bind", address, "--buses-per-agent", 5, *FLAG)
    coordinator = start("coordinator", site.feeder, *flags)
    wait_until((site.folder / "invitation.json").exists)
    (site.folder / "imported").unlink()
    words = ("agent", "--invitation", "invitation.json", "--coordinator", address)
    words += ("--bind", "127.0.0.1")
    unwilling = start(*words)
    assert unwilling.wait() == 2 and "only the flag --algorithm" in unwilling.err
    assert not (site.folder / "imported").exists()
    assert start(*words, *FLAG).wait() == coordinator.wait() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause"), [("Deadlock", "is in a deadlock"), ("NotANumber", "`q_kvar` is NaN")]
)
def test_a_mistake_ends_the_coordinator_and_the_agents(site, start, name, cause):
    shutil.copy(faulty_algorithms.__file__, site.folder / "mine.py")
    flag = ("--algorithm", f"mine:{name}")
    places = ("--host", f"127.0.0.1:{site.port + 1}", "--coordinator", f"127.0.0.1:{site.port}")
    assert start("split", site.feeder, "--out", "nodes", *places, *flag).wait() == 0
    coordinator, agents = (start(command, "nodes", *flag) for command in ("coordinator", "agent"))
    assert coordinator.wait(30) == 1 and coordinator.err.count(cause) == 1
    assert agents.wait(15) != 0


def test_compose_refuses_what_its_images_cannot_load(site, start):
    refused = start("compose", site.feeder, "--out", "run", *FLAG)
    assert refused.wait() == 2 and "ALGORITHM_PACKAGES" in refused.err
    assert not (site.folder / "run").exists()
