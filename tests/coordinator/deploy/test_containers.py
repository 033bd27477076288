"""A small feeder in real containers, from the folder that `varmesh compose` writes."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from contextlib import closing
from http.client import HTTPConnection
from itertools import count

import pytest

from benchmarks.synthetic import random_tree
from scenarios.formats.table import write_table
from tests.coordinator.deploy.harness import BUSES, cannot_run, cli, setpoints_of
from tests.support import DATA, ROOT, announced, plan_file, post, wait_until

# A first build takes minutes.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

PROGRAMS = {"v2": ("docker", "compose"), "v1": ("docker-compose",)}
NUMBERS = count()
END_S = 30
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


def output_of(*words, **popen):
    popen = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **popen}
    done = subprocess.run(list(map(str, words)), text=True, **popen)
    assert done.returncode == 0, done.stdout[-3000:] + (done.stderr or "")[-3000:]
    return done.stdout.strip()


def compose_program(version):
    if not works("docker", "info"):
        pytest.skip("no Docker engine answers")
    program = PROGRAMS[version]
    if not works(*program, "version"):
        cannot_run(f"a Docker engine runs, but `{' '.join(program)}` is not installed")
    if output_of(*program, "version", "--short").startswith("1.") != (version == "v1"):
        pytest.skip("`docker-compose` is version 2 here")
    return program


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """The variables that name two images. They are made as a first `up` makes them."""
    program = compose_program("v2")
    tag, folder = f"test-{os.getpid()}", tmp_path_factory.mktemp("first")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VARMESH_NO_PULL", "1")
        base = os.environ.get("BASE_IMAGE") or output_of("sh", ROOT / "deploy/base-image.sh")
        variables = {"BASE_IMAGE": base, "VARMESH_TAG": tag}
        assert cli("compose", "case1", "--buses-per-agent", 200, "--out", folder).exit_code == 0
        project = Project(program, folder, variables)
        assert project.run("config").count("pull_policy: never") == 2
        assert not re.search("Pull(ing|ed)", project.run("create", stderr=subprocess.STDOUT))
        project.remove()
    yield variables
    works("docker", "rmi", f"varmesh-agent:{tag}", f"varmesh-coordinator:{tag}")


class Project:
    def __init__(self, program, folder, variables):
        self.program, self.folder = program, folder
        self.name = f"varmesh-test-{os.getpid()}-{next(NUMBERS)}"
        self.env = {**os.environ, **variables, "COMPOSE_PROJECT_NAME": self.name}
        self.env["COMPOSE"] = " ".join(program)

    def run(self, *words, **popen):
        return output_of(*self.program, *words, cwd=self.folder, env=self.env, **popen)

    def start(self, site, *command, **variables):
        popen = {"cwd": self.folder, "env": self.env | variables, "start_new_session": True}
        return site.launch(*(command or (*self.program, "up")), **popen)

    def containers(self, *flags, service=None):
        labels = [f"project={self.name}", *([f"service={service}"] if service else [])]
        filters = (f"--filter=label=com.docker.compose.{label}" for label in labels)
        return output_of("docker", "ps", "-q", *filters, *flags).split()

    def result(self):
        return json.loads((self.folder / "out/result.json").read_text())

    def remove(self):
        # Some engines now and then refuse to remove an empty network, which is no fault of ours.
        words = (*self.program, "down", "--volumes", "--timeout", "1")
        subprocess.run(words, cwd=self.folder, env=self.env, capture_output=True)
        assert not self.containers("--all")


@pytest.fixture
def make_project(site, images):
    made = []

    def make(version, *flags, source=site.feeder):
        folder = site.folder / "run"
        assert cli("compose", source, "--out", folder, *flags).exit_code == 0
        variables = images | {"VARMESH_PORT": str(site.port)}
        made.append(Project(compose_program(version), folder, variables))
        return made[-1]

    yield make
    for project in made:
        project.remove()


def front_page(port):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", "/")
        return connection.getresponse().read().decode()


def test_a_run_verifies_though_one_container_is_killed_and_one_crashes(site, make_project):
    project = make_project("v2", "--peer-timeout", 120)
    slow = {"bus": "d", "round_ms": 8000 / site.expected().rounds}
    plan = plan_file(project.folder, slow=[slow], crash=[{"bus": "b", "at_s": 0.5, "down_s": 0}])
    up = project.start(site, VARMESH_FAULTS=plan.name, VARMESH_ALGORITHM="sweep")
    # The engine restarts a container that crashes, but not one that it was told to kill.
    wait_until(lambda: "Bus 'b' has an agent again" in up.out + up.err, timeout_s=240)
    victim, witness, *_ = project.containers(service="agent")
    output_of("docker", "kill", victim)

    # The run now waits for the victim, however long these take.
    seen = json.loads(output_of("docker", "exec", witness, "python3", "-c", LOOK_AROUND))
    assert seen.pop("keys") == ["invitation.json"]
    assert not any(seen.values()), seen
    assert project.run("port", "coordinator", 8050) == f"127.0.0.1:{site.port}"
    assert re.findall(r"http://\S+", up.out + up.err) == [f"http://127.0.0.1:{site.port}/"]
    assert "varmesh" in front_page(site.port)

    output_of("docker", "start", victim)
    assert up.wait(240) == 0
    assert "converged, verified" in up.out
    result = project.result()
    assert result["verified"] and result["faults"]["restarts"] == 2
    assert setpoints_of(result) == pytest.approx(site.expected().setpoints_kvar, abs=0.5)
    containers = project.containers("--all")
    assert output_of("docker", "wait", *containers).split() == ["0"] * (len(BUSES) + 1)


@pytest.mark.parametrize("version", PROGRAMS)
def test_the_script_exits_with_the_verdict_and_leaves_no_stale_result(site, make_project, version):
    project = make_project(version, "--algorithm", "sweep")
    good = project.start(site, "sh", "run.sh", VARMESH_BUSES_PER_AGENT="2")
    assert good.wait(240) == 0 and "All 3 agents have joined" in good.out + good.err
    assert setpoints_of(project.result()) == site.expected().setpoints_kvar
    assert not project.containers("--all")

    bad = project.start(site, "sh", "run.sh", VARMESH_AGENTS="1")
    assert bad.wait(240) == 2 and "set VARMESH_AGENTS=5" in bad.out + bad.err
    assert not (project.folder / "out/result.json").exists()
    assert json.loads((project.folder / "out/result.previous.json").read_text())["verified"]


@pytest.mark.parametrize(
    ("event", "running"), [("Ctrl-C", 0), ("Ctrl-C", 1), ("Ctrl-C", 5), ("kill", 4)]
)
def test_a_start_that_is_cut_short_ends_and_leaves_nothing_running(
    site, make_project, event, running
):
    write_table(random_tree(12, seed=1), site.feeder)
    project = make_project("v2", "--delay", 1000)
    up = project.start(site)
    wait_until(lambda: project.containers("--all") and len(project.containers()) >= running)
    if event == "kill":
        output_of("docker", "kill", *project.containers(service="coordinator"))
    else:
        os.killpg(up.popen.pid, signal.SIGINT)
    cut_at_s = time.monotonic()
    up.wait(END_S)
    wait_until(lambda: not project.containers(), timeout_s=cut_at_s + END_S - time.monotonic())


def test_a_controller_holds_the_limits_again_after_a_container_is_killed(site, make_project):
    (profile := site.folder / "day.csv").write_text(
        "time,load,pv\n" + "".join(f"{10 * row},{0.9 + 0.02 * row},1\n" for row in range(6))
    )
    flags = "--algorithm", "admm-online", "--period", 200, "--profile", profile, "--warm-up", 30
    flags += "--pv-share", 1, "--pv-kw", 20, "--inverter-kva", 140, "--v-min", 0.946
    project = make_project("v2", *flags, source=DATA / "baran-wu-33.csv")
    up = project.start(site)
    wait_until(lambda: "1 of 6 steps" in up.out + up.err, timeout_s=400)
    output_of("docker", "kill", project.containers(service="agent")[0])
    up.wait(timeout_s=300)
    result = project.result()
    own, none = (result["controllers"][name]["series"] for name in ("admm-online", "none"))
    assert (result["status"], result["exit_code"]) == ("completed", 0)
    assert [each["back_s"] for each in result["lost_agents"]].count(None) == 1
    assert own["excess_pu"][-1] < 1e-3 < 0.01 < none["excess_pu"][-1]


def test_a_script_cuts_and_heals_a_link_between_containers(site, make_project):
    (profile := site.folder / "day.csv").write_text(
        "time,load,pv\n" + "".join(f"{4 * row},1,1\n" for row in range(6))
    )
    flags = "--algorithm", "admm-online", "--profile", profile, "--dashboard-control"
    project = make_project("v2", *flags)
    up = project.start(site)
    wait_until(lambda: "agents have joined" in up.out + up.err, timeout_s=400)
    url, link = announced(up.out + up.err), {"between": ["b", "c"]}
    assert post(url.partition("#")[0], {"action": "cut", "bus": "d"})[0] == 403
    assert post(url, {"action": "cut", **link})[0] in (200, 202)
    time.sleep(3)
    assert post(url, {"action": "heal", **link})[0] == 200
    up.wait(timeout_s=300)
    result = project.result()
    assert [change["text"] for change in result["live_changes"]] == ["b – c cut", "b – c healed"]
    assert {link["sender"] for link in result["links"] if link["dropped"]} == {"b", "c"}
