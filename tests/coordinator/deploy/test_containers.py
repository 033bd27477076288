"""A small feeder in real containers, from the folder that `varmesh compose` writes."""

import json
import os
import shutil
import subprocess
from contextlib import closing
from http.client import HTTPConnection

import pytest

from tests.coordinator.deploy.harness import BUSES, cannot_run, cli, setpoints_of
from tests.support import ROOT, plan_file, wait_until

# A first build takes minutes.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

LOOK_AROUND = """
import importlib.util, json, os, socket
print(json.dumps({
    "root": os.getuid() == 0,
    "solvers": any(map(importlib.util.find_spec, ["numpy", "scipy", "cvxpy"])),
    "keys": os.listdir("/keys"),
    "feeder": os.path.exists("/work"),
    "dashboard": socket.socket().connect_ex(("coordinator", 8050)) == 0,
}))
"""


def works(*words):
    return shutil.which(words[0]) and subprocess.run(words, capture_output=True).returncode == 0


def output_of(*words):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


@pytest.fixture
def compose(site, monkeypatch):
    """The start of a Compose command for the folder `run`, whose images are built."""
    if not works("docker", "info"):
        pytest.skip("no Docker engine answers")
    tools = (("docker", "compose"), ("docker-compose",))
    tool = next((tool for tool in tools if works(*tool, "version")), None)
    if tool is None:
        cannot_run("a Docker engine runs, but Compose is not installed")
    monkeypatch.setenv("VARMESH_NO_PULL", "1")
    base = os.environ.get("BASE_IMAGE") or output_of("sh", ROOT / "deploy/base-image.sh")
    monkeypatch.setenv("BASE_IMAGE", base)
    monkeypatch.setenv("VARMESH_TAG", "test")
    monkeypatch.setenv("VARMESH_PORT", str(site.port))
    folder = site.folder / "run"
    assert cli("compose", site.feeder, "--out", folder, "--peer-timeout", 120).exit_code == 0
    command = (*tool, "-p", f"varmesh-test-{os.getpid()}", "-f", folder / "docker-compose.yml")
    output_of(*command, "build")
    yield command
    # Some engines now and then refuse to remove a network that is empty, which is no fault of ours.
    works(*command, "down", "--volumes", "--timeout", "1")
    assert not output_of(*command, "ps", "--all", "-q")


def front_page(port):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", "/")
        return connection.getresponse().read().decode()


def test_a_run_verifies_though_one_container_is_killed_and_one_crashes(site, compose, monkeypatch):
    folder = site.folder / "run"
    slow = {"bus": "d", "round_ms": 15_000 / site.expected().rounds}
    plan = plan_file(folder, slow=[slow], crash=[{"bus": "b", "at_s": 0.5, "down_s": 0}])
    monkeypatch.setenv("VARMESH_FAULTS", plan.name)
    monkeypatch.setenv("VARMESH_ALGORITHM", "sweep")
    up = site.launch(*compose, "up")
    # The engine restarts a container that crashes, but not one that it was told to kill.
    wait_until(lambda: "Bus 'b' has an agent again" in up.out, timeout_s=240)
    victim, witness, *_ = output_of(*compose, "ps", "-q", "agent").split()
    output_of("docker", "kill", victim)

    # The run now waits for the victim, however long these take.
    seen = json.loads(output_of("docker", "exec", witness, "python3", "-c", LOOK_AROUND))
    assert seen.pop("keys") == ["invitation.json"]
    assert not any(seen.values()), seen
    assert output_of(*compose, "port", "coordinator", 8050) == f"127.0.0.1:{site.port}"
    assert f"Watch the run at http://127.0.0.1:{site.port}/" in up.out
    assert "varmesh" in front_page(site.port)

    output_of("docker", "start", victim)
    assert up.wait(240) == 0
    assert "converged, verified" in up.out
    result = json.loads((folder / "out/result.json").read_text())
    assert result["verified"] and result["faults"]["restarts"] == 2
    assert setpoints_of(result) == pytest.approx(site.expected().setpoints_kvar, abs=0.5)
    containers = output_of(*compose, "ps", "--all", "-q").split()
    assert output_of("docker", "wait", *containers).split() == ["0"] * (len(BUSES) + 1)
