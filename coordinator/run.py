"""One run from top to bottom: start the agents, solve centrally, let them solve, and judge.

A run is one step: `Session.solve` and then `Reference.assess`. Tracking takes one such step for
each time of a profile.
"""

from collections.abc import Callable, Sequence

from coordinator.config.problem import Problem
from coordinator.results.result import Seconds
from coordinator.results.run import Run
from coordinator.runtime.progress import ProgressFeed, Watcher
from coordinator.runtime.session import Session, StartEngine, open_engine


def execute(
    problem: Problem,
    interrupted: Callable[[], bool] = lambda: False,
    watchers: Sequence[Watcher] = (),
    start_engine: StartEngine = open_engine,
) -> Run:
    with Session(problem, start_engine(problem), interrupted, ProgressFeed(watchers)) as session:
        # The solvers take about as long to load as the agents' processes do to start.
        from coordinator.verify.reference import Reference
        from coordinator.verify.selection import narrow_to_chosen, note_lack_of_choice
        from coordinator.verify.verdict import judge

        reference = Reference(problem.settings)
        reference.optimum(problem.final_feeder)
        solve = session.solve()
    infeasibility = reference.explain(problem.final_feeder)
    if not all(final.chosen for final in solve.finals.values()):
        problem, reference = narrow_to_chosen(problem, reference, solve)
        infeasibility = infeasibility or reference.explain(problem.final_feeder)
    problem = note_lack_of_choice(problem, solve)
    step = reference.assess(problem.final_feeder, solve)
    virtual_s = solve.elapsed_s if session.engine.virtual else None
    seconds = Seconds(session.startup_s, session.solve_s, virtual_s)
    result = judge(problem, step, infeasibility, session, seconds)
    return Run(problem, step.optimum, result, session.trace)
