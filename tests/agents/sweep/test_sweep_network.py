"""The exact model under faults and in processes."""

import pytest

from benchmarks.synthetic import random_tree
from tests.agents.sweep.solving import optimal, q_kvar, sweep
from tests.support import MIXED_FAULTS, plan_file

TREE = random_tree(10, seed=2)


@pytest.mark.parametrize(
    "options",
    [
        MIXED_FAULTS,
        {"barrier": "global"},
        {"engine": "process"},
        {"engine": "process", "workers": 2},
    ],
    ids=["faults", "global barrier", "processes", "two workers"],
)
def test_the_network_changes_no_bit(options):
    clean, other = optimal(TREE), optimal(TREE, **options)
    assert (q_kvar(other), other.messages) == (q_kvar(clean), clean.messages)


@pytest.mark.parametrize("bus", ["0", "1", "9"])
@pytest.mark.parametrize("share_done", [0.05, 0.5, 0.9])
def test_a_killed_agent_changes_no_bit(tmp_path, bus, share_done):
    clean = optimal(TREE, delay_ms=10)
    crash = {"bus": bus, "at_s": share_done * clean.seconds.virtual, "down_s": 1}
    result = optimal(TREE, delay_ms=10, faults=plan_file(tmp_path, crash=[crash]))
    assert (q_kvar(result), result.faults.restarts) == (q_kvar(clean), 1)


def test_a_frame_is_no_larger_on_a_larger_feeder():
    results = [sweep(random_tree(count), delay_ms=0.01) for count in (5, 100)]
    small, large = (result.faults.bytes / result.faults.frames for result in results)
    assert large == pytest.approx(small, rel=0.05)
