"""Tracks whose agents run elsewhere, while the coordinator plays the grid."""

import json
import tomllib

import pandapower as pp
import pytest

import varmesh
from tests.coordinator.deploy.harness import cli
from tests.coordinator.experiments.track.test_net_day import plain_net, with_profiles
from tests.release.releases import run_nodes
from tests.support import announced, free_ports, plan_file, post, wait_until

PROFILE = "time,load,pv\n0,1,1\n2,0.5,0.8\n"


def split_and_run(site, source, *flags):
    first = free_ports()
    hosts = "--host", f"127.0.0.1:{first + 1}", "--coordinator", f"127.0.0.1:{first}"
    done = cli("split", source, "--out", site.folder / "nodes", *hosts, *flags)
    assert done.exit_code == 0, done.output
    (site.folder / "day.csv").unlink(missing_ok=True)
    return run_nodes(site.folder / "nodes")["coordinator"]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["sweep", "admm-online"])
def test_an_option_of_track_makes_a_split_a_track(site, algorithm):
    (profile := site.folder / "day.csv").write_text(PROFILE)
    options = {"algorithm": algorithm, "model_error": 0.2}
    expected = varmesh.track(site.feeder, profile, engine="sim", **options)
    flags = "--profile", profile, "--algorithm", algorithm, "--model-error", 0.2
    result = split_and_run(site, site.feeder, *flags)
    assert (result["status"], result["steps"]) == ("completed", 2)
    loss_kwh = expected.controllers[algorithm].loss_kwh
    assert result["controllers"][algorithm]["loss_kwh"] == pytest.approx(loss_kwh, rel=0.02)
    for path in (site.folder / "nodes").glob("*/bus-*.json"):
        assert "model_error" not in json.dumps(json.loads(path.read_text()))


@pytest.mark.slow
def test_a_split_follows_a_nets_own_day(site):
    pp.to_json(with_profiles(plain_net(True)), path := site.folder / "net.json")
    result = split_and_run(site, path, "--day", 1, "--model", "distflow", "--v-min", 0.9)
    assert result["verified"] and result["controllers"]["none"]["tap_steps"]


def test_a_compose_folder_holds_all_that_its_track_needs(site):
    (profile := site.folder / "day.csv").write_text(PROFILE)
    flags = "--algorithm", "admm-online", "--warm-up", 1, "--set", "learning=2", "--seed", 3
    out = site.folder / "run"
    flags += "--profile", profile, "--plant", site.feeder, "--model-error", 0.1
    assert cli("compose", site.feeder, "--out", out, *flags).exit_code == 0
    options = {"algorithm": "admm-online", "warm_up_s": 1, "set": "learning=2", "seed": 3}
    expected = varmesh.track(site.feeder, profile, engine="sim", model_error=0.1, **options)
    profile.unlink()
    assert tomllib.loads((out / "scenario.toml").read_text())["profile"] == "profile.csv"
    result = varmesh.track(out / "scenario.toml", engine="sim")
    assert result.controllers == expected.controllers
    assert "is for varmesh track" in cli("run", out / "scenario.toml").output


@pytest.mark.slow
def test_agents_on_separate_hosts_take_planned_crashes_and_live_changes(site):
    plan = plan_file(site.folder, crash=[{"bus": "b", "at_round": 1, "down_s": 0.2}])
    nodes = site.split("--delay", 1000, "--faults", plan, "--dashboard-control")
    flags = "--dashboard-address", "127.0.0.1:0", "--out", site.folder / "out"
    coordinator, agents = site.start("coordinator", nodes, *flags), site.agents()
    wait_until(lambda: "Dashboard" in coordinator.err)
    body = {"action": "set", "delay_ms": 1, "drop": 0.2}
    assert post(announced(coordinator.err), body)[0] in (200, 202)
    assert (coordinator.wait(), agents.wait()) == (0, 0)
    result = varmesh.load_result(site.folder / "out/result.json")
    assert result.faults.dropped and (result.faults.restarts, len(result.live_changes)) == (1, 1)
