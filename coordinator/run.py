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
from coordinator.runtime.session import Session, open_engine
from coordinator.verify.selection import narrow_to_chosen
from coordinator.verify.solve import solve_central
from coordinator.verify.verdict import judge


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
    settings = problem.settings
    algorithm = settings.algorithm_class
    optimum = solve_central(
        problem.final_feeder,
        settings.model,
        limits=algorithm.holds_limits,
        soft=settings.soft_limits,
    )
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
    if not all(final.chosen for final in solve.finals.values()):
        problem, optimum = narrow_to_chosen(problem, optimum, solve)
    result = judge(problem, optimum, session, solve, seconds)
    return Run(problem, optimum, result, session.trace)
