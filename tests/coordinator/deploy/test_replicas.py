"""What containers do, with plain processes."""

import json
import shutil
import signal

import pytest

from coordinator.config.problem import pose_problem
from coordinator.deploy.admission import ReplicaEngine
from coordinator.deploy.files import write_record
from coordinator.deploy.invitations import InvitationReader, invitation_for, new_coordinator_key
from coordinator.deploy.split import deployment_specs
from protocol.transport.addresses import Address
from tests.coordinator.deploy.harness import BUSES, cli, setpoints_of
from tests.support import wait_until

BUS_COUNT = len(BUSES)


def coordinate(site, wait_s=60, buses_per_agent=1, **options):
    problem, key = (
        pose_problem(site.feeder, {"algorithm": "sweep", **options}),
        new_coordinator_key(),
    )
    write_record(site.folder / "invitation.json", invitation_for(key))

    def make_engine(listening):
        return ReplicaEngine(deployment_specs(problem, buses_per_agent), listening, key.token)

    return site.watch(problem, make_engine, f"127.0.0.1:{site.port}", key.secret_key, wait_s)


def replica(site, name, invitation="invitation.json"):
    where = ("--coordinator", f"127.0.0.1:{site.port}", "--invitation", site.folder / invitation)
    return site.start("agent", *where, "--bind", "127.0.0.1", "--name", name, "--json")


def replicas(site, count=BUS_COUNT):
    return [replica(site, f"replica-{number}") for number in range(count)]


def claimed_bus(process):
    assert process.wait() == 0
    return json.loads(process.out)["buses"][0]["bus"]


@pytest.mark.slow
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
    out = site.folder / "out"
    out.mkdir()
    (out / "result.json").write_text("an earlier success")
    refused = cli("coordinator", site.feeder, "--invite", invitation, "--replicas", 4, "--out", out)
    assert [path.name for path in out.iterdir()] == ["result.json.bak"]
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


def start_coordinator(site, *flags):
    where = ("--invite", site.folder / "invitation.json", "--bind", f"127.0.0.1:{site.port}")
    return site.start("coordinator", site.feeder, "--algorithm", "sweep", *where, *flags)


@pytest.mark.parametrize("barrier", ["neighbour", pytest.param("global", marks=pytest.mark.slow)])
def test_replicas_with_several_buses_give_the_same_setpoints(site, barrier):
    coordinator, started = coordinate(site, buses_per_agent=2, barrier=barrier), replicas(site, 3)
    result = coordinator.result()
    assert result.verified and result.setpoints_kvar == site.expected().setpoints_kvar
    assert [each.wait() for each in started] == [0] * 3
    shares = [setpoints_of(json.loads(each.out)) for each in started]
    assert sorted(map(len, shares)) == [1, 2, 2]
    assert shares[0] | shares[1] | shares[2] == result.setpoints_kvar


@pytest.mark.slow
def test_a_replica_with_several_buses_has_them_all_back(site):
    coordinator = coordinate(site, buses_per_agent=3, faults=site.slowness(3))
    started = replicas(site, 2)
    coordinator.wait_until_said("All 2 agents have joined")
    started[0].kill()
    replica(site, "replica-0")
    result = coordinator.result()
    assert result.verified and result.faults.restarts == 1
    coordinator.wait_until_said("' have an agent again")


def test_the_replicas_that_a_compose_file_starts_follow_from_its_size(site):
    flags = ("--invite", site.folder / "invitation.json", "--replicas", 0, "--sized-for", 4)
    refused = cli("coordinator", site.feeder, *flags, "--buses-per-agent", 2)
    assert "too few replicas, 2 for 5 buses; set VARMESH_AGENTS=3" in refused.output


def test_an_invitation_is_valid_only_while_its_coordinator_lives(site):
    path = site.folder / "invitation.json"
    reader = InvitationReader(path, Address("127.0.0.1", site.port))
    assert not reader.valid() and reader.contact() is None
    coordinator = start_coordinator(site)
    wait_until(reader.valid)
    coordinator.popen.send_signal(signal.SIGSTOP)
    assert reader.valid()
    coordinator.kill()
    assert path.exists() and not reader.valid()


@pytest.mark.slow
def test_replicas_leave_a_killed_coordinator_whenever_they_came(site):
    coordinator = start_coordinator(site, "--buses-per-agent", 3, "--faults", site.slowness(600))
    wait_until((site.folder / "invitation.json").exists)
    solving = replicas(site, 2)
    wait_until(lambda: "All 2 agents have joined" in coordinator.err)
    coordinator.kill()
    for each in (*solving, replica(site, "late")):
        assert each.wait(30) == 0 and "the coordinator has ended" in each.err


@pytest.mark.slow
def test_a_copy_of_the_invitation_works(site):
    coordinator = start_coordinator(site, "--buses-per-agent", 5)
    wait_until(lambda: "Waiting for" in coordinator.err)
    shutil.copy(site.folder / "invitation.json", site.folder / "copy.json")
    assert replica(site, "far away", "copy.json").wait() == coordinator.wait() == 0
