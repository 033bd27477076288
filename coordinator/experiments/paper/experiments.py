"""The runs behind each figure."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from agents.algorithms.dual_ascent import PAPER_ALPHA
from coordinator.config.problem import pose_problem
from coordinator.experiments.paper.chains import Method
from coordinator.experiments.paper.convergence import distances_kvar, recorded_distance_kvar
from coordinator.run import execute
from scenarios.cases import PAPER_CASES, paper_case
from scenarios.feeder import Feeder
from scenarios.tree import Vector

ALL_CASES = tuple(PAPER_CASES)
CASES_WITHIN_LIMITS = (1, 2, 3, 4, 5)
# Along a row of buses without inverters both multipliers act, and α must be under r/2 = 0.04125.
STABLE_ALPHA = 0.04


class Experiment(NamedTuple):
    file_stem: str
    title: str
    method: Method
    cases: tuple[int, ...]
    rounds: int
    steps: tuple[float, ...] = (1.0,)  # α or ρ, in 1/V₀²

    def describe(self, step: float) -> str:
        return f"{self.method.step_symbol} = {step:g}"


PAPER_ADMM = Experiment("admm", "ADMM from zero flows", Method("admm"), ALL_CASES, 100_000)
EXPERIMENTS = (
    Experiment(
        "dual-ascent",
        "Dual ascent",
        Method("dual-ascent"),
        CASES_WITHIN_LIMITS,
        100_000,
        steps=(PAPER_ALPHA, STABLE_ALPHA),
    ),
    Experiment("admm-nov", "ADMM-noV", Method("admm-nov"), CASES_WITHIN_LIMITS, 1_000),
    PAPER_ADMM,
    Experiment(
        "admm-no-control", "ADMM from no control", Method("admm", "no-control"), ALL_CASES, 100_000
    ),
    Experiment(
        "admm-local", "ADMM from the local policy", Method("admm", "local"), ALL_CASES, 100_000
    ),
    Experiment(
        "admm-nov-first",
        "ADMM after 50 rounds of ADMM-noV",
        Method("admm", "nov-first"),
        ALL_CASES,
        100_000,
    ),
    Experiment(
        "admm-rho",
        "Other penalties, from the local policy",
        Method("admm", "local"),
        (7, 4),
        100_000,
        steps=(0.01, 0.1, 1.0, 10.0, 100.0),
    ),
)


class ErrorCurve(NamedTuple):
    case: int
    step: float
    d_kvar: Vector  # after rounds 1, 2, …


class CostCurve(NamedTuple):
    """An entry for each sampled round."""

    case: int
    algorithm: str
    messages: Vector
    hops: Vector
    d_kvar: Vector


def run_experiment(experiment: Experiment, advance: Callable[[int], None]) -> list[ErrorCurve]:
    """On the draws that `varmesh run caseN` solves."""
    runs = [(case, step) for case in experiment.cases for step in experiment.steps]
    feeders, steps = [paper_case(case) for case, _ in runs], [step for _, step in runs]
    rows = distances_kvar(feeders, experiment.method, steps, experiment.rounds, advance)
    return [ErrorCurve(*run, d_kvar) for run, d_kvar in zip(runs, rows, strict=True)]


def cost_curves(paper_admm: ErrorCurve, keep_going: Callable[[], None]) -> Iterator[CostCurve]:
    """The paper's ADMM, which has no stopping test to pay for, and our agents, which have."""
    case, feeder = paper_admm.case, paper_case(paper_admm.case)
    rounds = np.arange(1.0, len(paper_admm.d_kvar) + 1.0)
    messages = 2 * feeder.line_count * rounds
    yield CostCurve(case, "the paper's ADMM", messages, rounds, paper_admm.d_kvar)
    for options in ({"algorithm": "admm", "polish_after": "never"}, {"algorithm": "sweep"}):
        yield CostCurve(case, options["algorithm"], *agents_costs(feeder, options, keep_going))


def agents_costs(
    feeder: Feeder, options: Mapping[str, Any], keep_going: Callable[[], None]
) -> tuple[Vector, Vector, Vector]:
    """The messages, hops and D of a simulated run. The last entry is after the stopping test."""
    problem = pose_problem(feeder, {**options, "engine": "sim"})
    run = execute(problem, watchers=[lambda _: keep_going()])
    sampled, result = list(run.round_log.rounds()), run.result
    messages = [*(each.messages for each in sampled), result.messages]
    hops = [*(each.hops for each in sampled), result.hops]
    q_kvar = np.array([*(each.q_kvar for each in sampled), [bus.q_kvar for bus in result.buses]])
    return np.array(messages), np.array(hops), recorded_distance_kvar(feeder, q_kvar)
