"""When a host wakes, and whom it serves first."""

import gc
from dataclasses import replace

import pytest

import varmesh
from agents.runtime.host import Host
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from coordinator.runtime.specs import host_specs
from protocol.control import Begin, Status
from protocol.link import EAGER
from scenarios.feeder import Feeder


@pytest.fixture
def begin():
    hosts = []

    def start_hosts(feeder, groups, faulty=False, **options):
        for spec in host_specs(pose_problem(feeder, {"stop": "never", **options}), groups):
            hosts.append(Host(spec._replace(faulty=faulty), 1))
            for bus_id in spec.bus_ids:
                hosts[-1].obey(Begin(bus_id, step=0))
        return hosts

    yield start_hosts
    for host in hosts:
        host.close()


def step(hosts, now_s, connected=True):
    """Returns the number of frames that were sent."""
    for host in hosts:
        host.now_s = now_s
        host.run()
    frames = [each for host in hosts for each in host.outgoing]
    for host in hosts:
        host.outgoing.clear()
    for to_id, frame in frames * connected:
        hosts[to_id].receive(frame)
    return len(frames)


def test_a_host_wakes_for_a_lost_frame_and_not_for_those_that_were_answered(begin):
    hosts = begin(random_tree(2), [[0], [1]], faulty=True)
    for tick in range(40):
        step(hosts, tick * 1e-4)
    assert step(hosts, 0.004, connected=False)
    early_s = min(host.next_event_s for host in hosts)
    for host in hosts:
        host.put_off_idle_timers()
    due_s = min(host.next_event_s for host in hosts)
    assert early_s < due_s < 0.004 + 2 * EAGER.ack_delay_s
    assert step(hosts, due_s)


@pytest.mark.parametrize(
    ("faulty", "timeout_s", "probed_s"), [(False, 20, 2.0), (False, 2, 0.5), (True, 20, 0.5)]
)
def test_a_silent_neighbour_is_probed_well_before_it_is_given_up(
    begin, faulty, timeout_s, probed_s
):
    waiting, _ = begin(random_tree(2), [[0], [1]], faulty, peer_timeout_s=timeout_s)
    probes_s = []
    while not waiting.agents[0].final:
        if step([waiting], waiting.next_event_s, connected=False):
            probes_s.append(waiting.now_s)
    assert (probes_s[0], waiting.now_s) == (probed_s, timeout_s)
    assert waiting.agents[0].final.status == Status.AGENT_LOST


def test_no_tree_keeps_another_waiting(begin):
    one = [replace(b, v_set_pu=None if b.parent else 1.0) for b in random_tree(5).buses]
    other = [replace(b, name=f"{b.name}'", parent=b.parent and f"{b.parent}'") for b in one]
    (host,) = begin(Feeder((*one, *other)), [range(10)])
    for _ in range(12):
        host.run()
    assert min(agent.net.round for agent in host.agents.values()) > 1000


def test_a_simulation_leaves_the_garbage_collector_as_it_was():
    before, seen = gc.get_threshold(), []
    gc.set_threshold(700)
    try:
        varmesh.run("case2", engine="sim", on_progress=lambda _: seen.append(gc.get_threshold()))
        assert gc.get_threshold()[0] == 700 < seen[0][0]
    finally:
        gc.set_threshold(*before)
