"""Random mixtures of every fault but lies, on small feeders, in `sim`.

    python -m benchmarks.schedules FIRST COUNT

Counts how they end. A run must be verified or, if a fault never heals, name a lost agent. A
controller must complete its track and, once all has healed, lose no more than on a sound network.
Some faults are planned, and some are asked for while the agents run.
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
from coordinator.experiments.track.follow import follow
from coordinator.experiments.track.task import pose_task
from coordinator.runtime.changes import LiveChanges
from coordinator.runtime.engines.sim import SimEngine
from coordinator.runtime.instruments import Instruments
from coordinator.runtime.session import Session
from coordinator.runtime.specs import host_specs
from coordinator.verify.reference import Reference

CONTROLLER = "admm-online"
KINDS = {
    "admm": {},
    "admm-async": {"algorithm": "admm-async"},
    "sweep": {"model": "distflow"},
    "curtailment": {"curtail": True, "hold_ratings": True},
    "three phases": {},
    CONTROLLER: {"algorithm": CONTROLLER},
}
# A schedule's kind, by its seed. The costly ones come up less often.
TURNS = ("admm", "sweep", "curtailment") * 2 + ("sweep", "admm-async", "three phases", CONTROLLER)
FEEDERS_PER_KIND = 12
HANG_S = 3600.0  # virtual
STEADY_LOAD = [{"time": time_s, "load": 1, "pv": 1} for time_s in (0, 15)]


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
    if rng.random() < 0.5:
        everywhere |= {
            "bandwidth_bps": 10 ** rng.uniform(4.7, 6),
            "queue_frames": rng.randint(2, 16),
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


def random_requests(rng, names):
    """Live changes with their times, of which each is undone within two seconds."""
    requests = []
    for _ in range(rng.choice([0, 1, 2, 4])):
        doing, undoing = rng.choice(
            [
                ({"action": "cut"}, {"action": "heal"}),
                ({"action": "crash", "down_s": 2}, {"action": "restart"}),
                (
                    {"action": "set", "drop": rng.random(), "delay_ms": rng.uniform(0, 500)},
                    {"action": "set", "drop": 0.1, "delay_ms": 5},
                ),
            ]
        )
        bus, at_s = {"bus": rng.choice(names)}, rng.uniform(0, 1)
        requests += (at_s, bus | doing), (at_s + rng.uniform(0, 1), bus | undoing)
    return sorted(requests, key=lambda each: each[0])


class Meddled(SimEngine):
    """Stops its clock at the time of each request, and makes it."""

    def __init__(self, problem, requests):
        super().__init__(host_specs(problem, [problem.feeder.mesh.ids])[0])
        self.instruments, self.answers = Instruments(LiveChanges(problem)), []
        self._requests = list(requests)

    def poll(self, until_s):
        due = self._requests
        events = super().poll(min(until_s, due[0][0]) if due else until_s)
        while due and due[0][0] <= self.now_s:
            self.answers.append(self.instruments.changes.ask(due.pop(0)[1]))
        return events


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


def _last_loss_kw(number, requests=(), **options):
    """Of a controller's track, or None if that was not completed."""
    usual = {"engine": "sim", "profile": STEADY_LOAD, "period": 100, **KINDS[CONTROLLER]}
    task = pose_task(random_tree(2 + number % 6, number), usual | options)
    engine = Meddled(task.problem, requests)
    result = follow(task, start_engine=lambda _: engine, instruments=engine.instruments).result
    is_sound = result.status == "completed" and not result.verified
    return result.controllers[CONTROLLER].series.loss_kw[-1] if is_sound else None


_sound_loss_kw = cache(_last_loss_kw)


def _play_controller(seed: int) -> str:
    rng = Random(seed)
    number = rng.randrange(FEEDERS_PER_KIND)
    names = list(random_tree(2 + number % 6, number).ids)
    plan, heals = random_schedule(rng, names)
    loss_kw = _last_loss_kw(number, random_requests(rng, names), seed=seed, faults=plan)
    if loss_kw is None:
        return f"WRONG: seed {seed} was not completed"
    if not heals:
        return "completed with a lasting fault"
    is_back = loss_kw <= 1.01 * _sound_loss_kw(number)
    return "completed and recovered" if is_back else f"WRONG: seed {seed} did not recover"


def play(kind: str, seed: int) -> str:
    """How one schedule ends."""
    if kind == CONTROLLER:
        return _play_controller(seed)
    rng = Random(seed)
    number = 0 if kind == "three phases" else rng.randrange(FEEDERS_PER_KIND)
    problem, reference, verdicts = _posed(kind, number)
    plan, heals = random_schedule(rng, list(problem.feeder.ids))
    barrier = "neighbour" if kind == "admm-async" else rng.choice(["neighbour", "global"])
    settings = replace(problem.settings, seed=seed, faults=plan, barrier=barrier)
    problem = replace(problem, settings=settings, faults=plan_faults(problem.feeder, settings))
    engine = Meddled(problem, random_requests(rng, list(problem.feeder.ids)))
    with Session(problem, engine, instruments=engine.instruments) as session:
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
