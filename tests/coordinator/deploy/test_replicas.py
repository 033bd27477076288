"""What containers do, with plain processes."""

import json

import pytest

from coordinator.config.problem import pose_problem
from coordinator.deploy.admission import ReplicaEngine
from coordinator.deploy.files import write_record
from coordinator.deploy.invitations import invitation_for, new_coordinator_key
from coordinator.deploy.split import one_spec_per_bus
from tests.coordinator.deploy.harness import BUSES, cli
from tests.support import wait_until

BUS_COUNT = len(BUSES)


def coordinate(site, wait_s=60, **options):
    problem, key = (
        pose_problem(site.feeder, {"algorithm": "sweep", **options}),
        new_coordinator_key(),
    )
    write_record(site.folder / "invitation.json", invitation_for(key))

    def make_engine(reception):
        return ReplicaEngine(one_spec_per_bus(problem), reception, key.token)

    return site.watch(problem, make_engine, f"127.0.0.1:{site.port}", key.secret_key, wait_s)


def replica(site, name, invitation="invitation.json"):
    where = ("--coordinator", f"127.0.0.1:{site.port}", "--invitation", site.folder / invitation)
    return site.start("agent", *where, "--bind", "127.0.0.1", "--name", name, "--json")


def replicas(site, count=BUS_COUNT):
    return [replica(site, f"replica-{number}") for number in range(count)]


def claimed_bus(process):
    assert process.wait() == 0
    return json.loads(process.out)["buses"][0]["bus"]


def test_each_replica_claims_one_bus_and_a_spare_is_sent_home(site):
    coordinator = coordinate(site, faults=site.slowness(2))
    started = replicas(site, BUS_COUNT + 1)
    result = coordinator.result()
    assert result.verified and result.setpoints_kvar == site.expected().setpoints_kvar
    assert sorted(map(claimed_bus, started), key=str) == [None, *sorted(BUSES)]
    assert all(not each.err for each in started)


@pytest.mark.slow
@pytest.mark.parametrize("successor", ["replica-2", "another"])
def test_a_dead_replicas_bus_goes_to_its_successor(site, successor):
    coordinator, started = coordinate(site, faults=site.slowness(3)), replicas(site)
    coordinator.wait_until_said("All 5 agents have joined")
    started[2].kill()
    started[2] = replica(site, successor)
    result = coordinator.result()
    assert result.verified and result.faults.restarts == 1
    assert sorted(map(claimed_bus, started)) == sorted(BUSES)


@pytest.mark.slow
def test_a_restarted_replica_has_its_bus_back_before_a_spare(site):
    coordinator, started = coordinate(site, faults=site.slowness(3)), replicas(site)
    coordinator.wait_until_said("All 5 agents have joined")
    started[2].kill()
    spare, again = replica(site, "spare"), replica(site, "replica-2")
    assert coordinator.result().verified
    assert claimed_bus(spare) is None and claimed_bus(again) in BUSES


@pytest.mark.slow
def test_too_few_replicas_are_counted_and_sent_home(site):
    coordinator, started = coordinate(site, wait_s=6), replicas(site, 3)
    result = coordinator.result()
    assert "too few replicas, 3 for 5 buses; set VARMESH_AGENTS=5" in result.message
    assert result.exit_code == 1
    assert [claimed_bus(each) for each in started] == [None] * 3


def test_too_few_replicas_are_refused_at_once_where_their_number_is_known(site):
    invitation = site.folder / "invitation.json"
    refused = cli("coordinator", site.feeder, "--invite", invitation, "--replicas", 4)
    assert refused.exit_code == 2 and "too few replicas, 4 for 5 buses" in refused.output
    assert not invitation.exists()


def test_a_replica_with_a_wrong_token_gets_no_bus(site):
    coordinator = coordinate(site)
    document = json.loads((site.folder / "invitation.json").read_text())
    (site.folder / "wrong.json").write_text(json.dumps({**document, "token": "wrong"}))
    stranger = replica(site, "stranger", "wrong.json")
    assert claimed_bus(stranger) is None and "invitation is not this run's" in stranger.err
    coordinator.wait_until_said("Refused a replica at 127.0.0.1")


@pytest.mark.slow
def test_replicas_get_past_the_invitation_of_an_earlier_run(site):
    write_record(site.folder / "invitation.json", invitation_for(new_coordinator_key()))
    started = replicas(site)
    invitation, bind = site.folder / "invitation.json", f"127.0.0.1:{site.port}"
    coordinator = site.start("coordinator", site.feeder, "--invite", invitation, "--bind", bind)
    assert coordinator.wait() == 0
    assert sorted(map(claimed_bus, started)) == sorted(BUSES)
    wait_until(lambda: not invitation.exists())


@pytest.mark.slow
def test_a_replica_with_no_coordinator_ends_without_asking_for_a_restart(site):
    lonely = replica(site, "lonely")
    assert lonely.wait() == 0 and "has ended or never began" in lonely.err
