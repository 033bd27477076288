"""Random mixtures of every fault but lies, on small feeders, in `sim`.

    python -m benchmarks.schedules FIRST COUNT

Counts how they end. A run must be verified or, if a fault never heals, name a lost agent.
"""

import sys
from collections import Counter
from dataclasses import replace
from functools import cache
from random import Random

from benchmarks.sunny import sunny_tree
from benchmarks.support import DATA
from benchmarks.synthetic import random_tree
from coordinator.config.fault_plan import plan_faults
from coordinator.config.problem import Problem, pose_problem
from coordinator.runtime.session import Session, open_engine
from coordinator.verify.reference import Reference

KINDS = {
    "admm": {},
    "admm-async": {"algorithm": "admm-async"},
    "sweep": {"model": "distflow"},
    "curtailment": {"curtail": True, "hold_ratings": True},
    "three phases": {},
}
# A schedule's kind, by its seed. The costly ones come up less often.
TURNS = ("admm", "sweep", "curtailment") * 2 + ("admm", "sweep", "admm-async", "three phases")
FEEDERS_PER_KIND = 12
HANG_S = 3600.0  # virtual


def random_schedule(rng, names):
    """A plan, and whether every fault in it passes well within the peer timeout."""

    def window(longest_s):
        start_s = rng.uniform(0, 1)
        return {"start_s": start_s, "end_s": start_s + rng.uniform(0.01, longest_s)}

    def some(make):
        return [{"bus": rng.choice(names), **make()} for _ in range(rng.choice([0, 0, 1, 2, 3]))]

    everywhere = {
        "delay_ms": rng.uniform(0, 10),
        "jitter_ms": rng.uniform(0, 20),
        "drop": rng.choice([0, rng.uniform(0, 0.4)]),
        "burst_frames": rng.choice([1, 2]),
        "duplicate": rng.uniform(0, 0.3),
        "corrupt": rng.uniform(0, 0.1),
    }
    plan = {
        "link": [everywhere, *some(lambda: {"delay_ms": rng.uniform(0, 900), **window(1)})],
        "partition": some(lambda: window(4)),
        "slow": some(lambda: {"round_ms": rng.uniform(1, 50), **window(2)}),
        "crash": some(lambda: {"at_s": rng.expovariate(1), "down_s": rng.choice([0, 0.05, 2])}),
    }
    heals = rng.random() > 0.1
    if not heals:
        section, key = rng.choice([("crash", "at_s"), ("partition", "start_s")])
        plan[section].append({"bus": rng.choice(names), key: rng.uniform(0, 1)})
    return plan, heals


@cache
def _posed(kind: str, number: int) -> tuple[Problem, Reference, dict]:
    """Many schedules share a feeder, its central solve, and the verdicts on its setpoints."""
    source = random_tree(2 + number % 6, number)
    if kind == "curtailment":
        source = sunny_tree(3 + number % 4, number, rated=bool(number % 2))
    elif kind == "three phases":
        source = DATA / "opendss" / "lane.dss"
    problem = pose_problem(source, {"engine": "sim", **KINDS[kind]})
    return problem, Reference(problem.settings), {}


def play(kind: str, seed: int) -> str:
    """How one schedule ends."""
    rng = Random(seed)
    number = 0 if kind == "three phases" else rng.randrange(FEEDERS_PER_KIND)
    problem, reference, verdicts = _posed(kind, number)
    plan, heals = random_schedule(rng, list(problem.feeder.ids))
    barrier = "neighbour" if kind == "admm-async" else rng.choice(["neighbour", "global"])
    settings = replace(problem.settings, seed=seed, faults=plan, barrier=barrier)
    problem = replace(problem, settings=settings, faults=plan_faults(problem.feeder, settings))
    with Session(problem, open_engine(problem)) as session:
        solve = session.solve(budget_s=HANG_S)
    if solve.status == "agent_lost" and not heals:
        return "lost an agent for good"
    if solve.status != "converged":
        return f"WRONG: seed {seed} ended {solve.status}"
    answer = repr(solve.asked)
    if answer not in verdicts:
        verdicts[answer] = reference.check(problem.feeder, solve).passed
    return "verified" if verdicts[answer] else f"WRONG: seed {seed} is a false success"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    kinds = ((TURNS[seed % len(TURNS)], seed) for seed in range(first, first + count))
    endings = Counter((kind, play(kind, seed)) for kind, seed in kinds)
    for (kind, ending), number in sorted(endings.items()):
        print(f"{kind}: {number:,} {ending}")
    sys.exit(any(ending.startswith("WRONG") for _, ending in endings))
