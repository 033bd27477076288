"""On a clean network, two rounds' beliefs share a frame."""

from collections import Counter

import pytest

from agents.runtime.host import Host
from benchmarks.synthetic import random_tree
from coordinator.config.problem import pose_problem
from coordinator.runtime.specs import host_specs
from protocol.control import Begin


def solve_in_lockstep(feeder, rounds, paired):
    """Every link takes one tick. Returns the finals, and counts of ticks and of frames."""
    problem = pose_problem(feeder, {"rho_q": 1e6, "max_rounds": rounds})
    hosts = [Host(spec, 1) for spec in host_specs(problem, [[i] for i in range(len(feeder))])]
    for bus_id, host in enumerate(hosts):
        host.agents[bus_id].net.pairs_swaps &= paired
        host.obey(Begin(bus_id, step=0))
    counts = Counter()
    while True:
        for host in hosts:
            host.run()
        if not any(host.outgoing for host in hosts):
            return [host.agents[i].final for i, host in enumerate(hosts)], counts
        counts["ticks"] += 1
        for host in hosts:
            counts["frames"] += len(host.outgoing)
            for to_id, frame in host.outgoing:
                hosts[to_id].receive(frame)
            host.outgoing.clear()


def without_frames(final):
    return final._replace(counts=final.counts._replace(links=()))


@pytest.mark.parametrize("rounds", [1, 2, 3, 40, 41])
@pytest.mark.parametrize("buses", [2, 3, 9])
def test_pairing_changes_no_result_and_no_count(buses, rounds):
    paired, single = (solve_in_lockstep(random_tree(buses), rounds, p)[0] for p in (True, False))
    assert all(paired)
    assert list(map(without_frames, paired)) == list(map(without_frames, single))


def test_two_rounds_share_a_frame_and_the_run_takes_no_more_hops():
    paired, single = (solve_in_lockstep(random_tree(9), 1000, p)[1] for p in (True, False))
    assert paired["frames"] < 0.6 * single["frames"]
    assert paired["ticks"] < 1.02 * single["ticks"]
