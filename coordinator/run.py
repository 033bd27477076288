"""One run from top to bottom: solve centrally, let the agents solve, and judge what they did.

A run is one step: `Session.solve` and then `Reference.assess`. Tracking takes one such step for
each time of a profile.
"""

from collections.abc import Callable, Sequence

from coordinator.config.problem import Problem
from coordinator.results.result import Seconds
from coordinator.results.run import Run
from coordinator.runtime.progress import ProgressFeed, Watcher
from coordinator.runtime.session import StartEngine, open_engine, start_agents
from coordinator.verify.reference import Reference
from coordinator.verify.selection import narrow_to_chosen
from coordinator.verify.verdict import judge


def execute(
    problem: Problem,
    interrupted: Callable[[], bool] = lambda: False,
    watchers: Sequence[Watcher] = (),
    start_engine: StartEngine = open_engine,
) -> Run:
    reference = Reference(problem.settings)
    # Before the agents start, so that none has to wait for it.
    reference.optimum(problem.final_feeder)
    with start_agents(problem, interrupted, ProgressFeed(watchers), start_engine) as session:
        solve = session.solve()
    if not all(final.chosen for final in solve.finals.values()):
        problem, reference = narrow_to_chosen(problem, reference, solve)
    step = reference.assess(problem.final_feeder, solve)
    virtual_s = solve.elapsed_s if session.engine.virtual else None
    seconds = Seconds(session.startup_s, session.solve_s, virtual_s)
    result = judge(problem, step, reference.explain(problem.final_feeder), session, seconds)
    return Run(problem, step.optimum, result, session.trace)
