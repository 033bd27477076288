from types import SimpleNamespace

import pytest

from coordinator.config.problem import pose_problem
from coordinator.deploy import fleet, neighbour_table
from coordinator.deploy.compose import COMPOSE_FILE, options_from_environment, render
from coordinator.deploy.files import CoordinatorKey, read_record
from coordinator.deploy.invitations import invitation_for
from coordinator.deploy.split import one_spec_per_bus
from protocol.transport.node_file import Invitation
from scenarios.errors import InputError
from tests.coordinator.deploy.harness import cli
from tests.support import ROOT


def agents_of(source):
    return [spec.agents[0] for spec in one_spec_per_bus(pose_problem(source, {}))]


def test_the_committed_file_is_the_template_filled_in_for_case_3():
    expected = render(COMPOSE_FILE, "case3", len(agents_of("case3")), ".")
    assert (ROOT / COMPOSE_FILE).read_text() == expected


def test_case_3_fits_linuxs_default_neighbour_table_and_a_larger_feeder_is_told(monkeypatch):
    monkeypatch.setattr(neighbour_table, "SETTING", "no.such.setting")
    assert neighbour_table.neighbour_table_advice(agents_of("case3")) is None
    advice = neighbour_table.neighbour_table_advice(agents_of(ROOT / "tests/data/tree300.csv"))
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
    assert "replicas: ${VARMESH_AGENTS:-5}" in (folder / COMPOSE_FILE).read_text()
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
    ("counts", "looks"), [([9, 4, 4, 1], 4), ([0], 1), ([9, 4] + [4] * 50, 21)]
)
def test_the_verdict_waits_for_containers_only_while_they_keep_leaving(monkeypatch, counts, looks):
    pauses = []
    monkeypatch.setattr(fleet, "_count_addresses", lambda _: counts[len(pauses)])
    monkeypatch.setattr(fleet, "time", SimpleNamespace(monotonic=lambda: sum(pauses)))
    fleet.outlast("fleet", pauses.append)
    assert len(pauses) == looks


def test_variables_stand_for_flags(monkeypatch):
    for name, text in {"DELAY": "5", "ALGORITHM": "sweep", "SEED": "", "V_MIN": "0.9"}.items():
        monkeypatch.setenv(f"VARMESH_{name}", text)
    assert options_from_environment() == {"delay_ms": 5.0, "algorithm": "sweep", "v_min_pu": 0.9}
    monkeypatch.setenv("VARMESH_DROP", "10%")
    with pytest.raises(InputError, match="VARMESH_DROP must be a number, not '10%'"):
        options_from_environment()
