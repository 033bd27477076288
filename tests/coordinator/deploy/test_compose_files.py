import re
import subprocess

import pytest

from coordinator.config.problem import pose_problem
from coordinator.deploy import machine, outlast
from coordinator.deploy.compose import (
    COMPOSE_FILE,
    options_from_environment,
    render,
    replicas_table,
)
from coordinator.deploy.files import CoordinatorKey, read_record
from coordinator.deploy.invitations import invitation_for
from coordinator.deploy.split import deployment_specs
from protocol.transport.node_file import Invitation
from scenarios.errors import InputError
from tests.coordinator.deploy.harness import cli
from tests.support import ROOT


def agents_of(source, buses_per_agent=1):
    return deployment_specs(pose_problem(source, {}), buses_per_agent)


def test_the_committed_file_is_the_template_filled_in_for_case_3():
    buses, table = len(agents_of("case3")), "deploy/replicas.yml"
    assert (ROOT / table).read_text() == replicas_table(buses)
    expected = render(COMPOSE_FILE, "case3", buses, ".", replicas_file=table)
    assert (ROOT / COMPOSE_FILE).read_text() == expected


def test_case_3_fits_linuxs_default_neighbour_table_and_a_larger_feeder_is_told(monkeypatch):
    monkeypatch.setattr(machine, "SETTING", "no.such.setting")
    assert machine.neighbour_table_advice(agents_of("case3")) is None
    advice = machine.neighbour_table_advice(agents_of(ROOT / "tests/data/tree300.csv"))
    assert "1,202 entries" in advice and "sysctl no.such.setting=" in advice


def test_the_folder_poses_the_same_problem_by_itself(site):
    folder, plan = site.folder / "run", site.slowness(1)
    flags = ("--pv-share", 1, "--seed", 4, "--drop", 1e-05, "--weight-change", "b:2:10")
    assert cli("compose", site.feeder, "--out", folder, "--faults", plan, *flags).exit_code == 0
    options = {"pv_share": 1, "seed": 4, "drop": 1e-05, "weight_changes": ["b:2:10"]}
    posed = pose_problem(site.feeder, {"faults": plan, **options})
    plan.unlink()
    site.feeder.unlink()
    copied = pose_problem(folder / "scenario.toml", {})
    assert copied.feeder == posed.feeder and copied.faults == posed.faults
    assert copied.weight_changes == posed.weight_changes and copied.settings.seed == 4
    assert '-1: {deploy: {replicas: "${VARMESH_AGENTS:-5}"' in (folder / "replicas.yml").read_text()
    assert (folder / ".env").read_text() == (ROOT / ".env").read_text()


def test_files_are_replaced_only_by_force(site):
    refused = cli("compose", "case1", "--out", site.folder)
    assert refused.exit_code == 2 and "already holds feeder.csv" in refused.output


def test_a_stack_comes_with_matching_keys_of_its_own(site):
    keys = []
    for folder in (site.folder / "one", site.folder / "two"):
        assert cli("compose", site.feeder, "--swarm", "--out", folder).exit_code == 0
        keys.append(read_record(folder / "keys/coordinator-key.json", CoordinatorKey))
        assert read_record(folder / "keys/invitation.json", Invitation) == invitation_for(keys[-1])
        assert (folder / "keys/.gitignore").exists()
    assert not set(keys[0]) & set(keys[1])


def test_a_path_stays_text_in_the_compose_file():
    assert 'context: "/a \\"b\\": $$HOME"\n' in render(COMPOSE_FILE, "case3", 2, '/a "b": $HOME')


@pytest.mark.parametrize(
    ("counts", "stop_at", "pauses"),
    [
        ([9, 4, 4, 1], None, 5),
        ([0], None, 2),
        ([1, 1, 2, 3, 1], None, 6),  # spares, which were still being started
        ([9, 4], None, 13),
        (range(90, 0, -1), 3, 3),
    ],
)
def test_the_verdict_waits_for_containers_only_while_they_come_or_go(
    monkeypatch, counts, stop_at, pauses
):
    paused = []
    monkeypatch.setattr(
        outlast, "addresses_of", lambda _: set(range(counts[min(len(paused), len(counts) - 1)]))
    )
    outlast.outlast("fleet", lambda: len(paused) == stop_at, paused.append)
    assert len(paused) == pauses


@pytest.mark.parametrize("size", [1, 2, 7, 10, 100, 300])
def test_the_table_of_replicas_agrees_with_the_coordinator(size):
    specs = agents_of("case3", size)
    assert max(len(spec.agents) for spec in specs) <= size
    assert sorted(i for spec in specs for i in spec.bus_ids) == list(range(251))
    line = f'agent-{size}: {{deploy: {{replicas: "${{VARMESH_AGENTS:-{len(specs)}}}"'
    assert line in replicas_table(251, size)


def test_a_stack_can_have_several_buses_in_a_task(site, monkeypatch):
    monkeypatch.setenv("VARMESH_BUSES_PER_AGENT", "2")
    assert "3 agents" in cli("compose", site.feeder, "--swarm", "--out", site.folder / "s").output
    stack = (site.folder / "s" / "stack.yml").read_text()
    assert "replicas: ${VARMESH_AGENTS:-3}" in stack and "_PER_AGENT:-2}" in stack


def test_too_little_memory_is_warned_of_with_the_remedy(site, monkeypatch):
    monkeypatch.setattr(machine, "free_bytes", lambda: 2 * 2**30)
    said = cli("compose", "case3", "--out", site.folder / "one").output
    assert "2.0 GiB is free" in said and "VARMESH_BUSES_PER_AGENT=10" in said
    flags = ("--out", site.folder / "ten", "--buses-per-agent", 10)
    assert "GiB" not in cli("compose", "case3", *flags).output


@pytest.mark.parametrize("context", [".", None])
def test_no_image_can_come_from_a_public_registry(context):
    text = render(COMPOSE_FILE, "case3", 251, context)
    assert text.count(" image:") == text.count("pull_policy: never") == text.count(" build:") == 2
    stack = render("stack.yml", "case3", 251, context)
    assert re.findall(r" image: \$\{VARMESH_REGISTRY:-(.*?)/}", stack) == ["varmesh.invalid"] * 2


def test_scripts_keep_their_line_ends_in_a_windows_checkout(tmp_path):
    scripts = [*ROOT.glob("deploy/*.sh"), *ROOT.glob("coordinator/deploy/templates/*.sh")]
    source, checkout = tmp_path / "source", tmp_path / "checkout"
    source.mkdir()
    for path in (*scripts, ROOT / ".env", ROOT / ".gitattributes", ROOT / "LICENSE"):
        (source / path.name).write_bytes(path.read_bytes())
    for words in (["init"], ["add", "."], ["checkout-index", "--all", f"--prefix={checkout}/"]):
        command = ["git", "-c", "core.autocrlf=true", *words]
        subprocess.run(command, cwd=source, check=True, capture_output=True)
    changed = {path.name for path in checkout.iterdir() if b"\r" in path.read_bytes()}
    assert changed == {".gitattributes", "LICENSE"}


def test_variables_stand_for_flags(monkeypatch):
    for name, text in {"DELAY": "5", "ALGORITHM": "sweep", "SEED": "", "V_MIN": "0.9"}.items():
        monkeypatch.setenv(f"VARMESH_{name}", text)
    assert options_from_environment() == {"delay_ms": 5.0, "algorithm": "sweep", "v_min_pu": 0.9}
    monkeypatch.setenv("VARMESH_DROP", "10%")
    with pytest.raises(InputError, match="VARMESH_DROP must be a number, not '10%'"):
        options_from_environment()
