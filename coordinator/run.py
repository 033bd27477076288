"""One run from end to end: solve centrally, let the agents solve, and judge what they did."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from coordinator.config.problem import Problem
from coordinator.results.checks import Optimum
from coordinator.results.history import HistoryRow, build_history
from coordinator.results.result import Result, Seconds
from coordinator.results.trace import Trace
from coordinator.runtime.engines.base import Engine
from coordinator.runtime.progress import ProgressFeed, Watcher
from coordinator.runtime.session import Session, Solve, open_engine
from coordinator.verify.selection import narrow_to_chosen
from coordinator.verify.solve import solve_central
from coordinator.verify.verdict import judge
from protocol.control import Status


@dataclass(frozen=True)
class Run:
    """A result with all that lies behind it."""

    problem: Problem
    optimum: Optimum
    result: Result
    trace: Trace

    @cached_property
    def history(self) -> tuple[HistoryRow, ...]:
        return build_history(self.problem.feeder, self.trace, self.optimum.q_kvar)


def execute(
    problem: Problem,
    interrupted: Callable[[], bool] = lambda: False,
    watchers: Sequence[Watcher] = (),
    start_engine: Callable[[Problem], Engine] = open_engine,
) -> Run:
    settings, bus_count = problem.settings, len(problem.feeder)
    algorithm = settings.algorithm_class
    optimum = solve_central(
        problem.final_feeder,
        settings.model,
        limits=algorithm.holds_limits,
        soft=settings.soft_limits,
    )
    infeasible = optimum.accurate and not optimum.feasible
    if infeasible and algorithm.optimises and not algorithm.detects_infeasibility:
        idle = [0.0] * bus_count
        solve = Solve(Status.INFEASIBLE, q_kvar=idle, applied_kvar=idle, finals={})
        result = judge(problem, optimum, solve, [None] * bus_count, Seconds(), restarts=0)
        return Run(problem, optimum, result, Trace(bus_count))
    launched_s = time.monotonic()
    with Session(problem, start_engine(problem), interrupted, ProgressFeed(watchers)) as session:
        engine = session.engine
        session.wait_for_agents()
        ready_s = time.monotonic()
        solve = session.solve()
        seconds = Seconds(
            startup=ready_s - launched_s,
            solve=time.monotonic() - ready_s,
            virtual=solve.elapsed_s if engine.virtual else None,
        )
        pids = [engine.pid(bus_id) for bus_id in range(bus_count)]
    if not all(final.chosen for final in solve.finals.values()):
        problem, optimum = narrow_to_chosen(problem, optimum, solve)
    result = judge(problem, optimum, solve, pids, seconds, engine.restarts)
    return Run(problem, optimum, result, session.trace)
