"""One run from top to bottom: start the agents, solve centrally, let them solve, and judge.

A run is one step: `Session.solve` and then `Reference.check` make an `Outcome`. A track takes one
such step for each time of a profile.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from coordinator.config.problem import Problem
from coordinator.results.grid import GridState
from coordinator.results.outcome import Outcome, Run
from coordinator.results.track import AS_BUILT, CENTRAL, LOCAL, NONE, VOLT_VAR
from coordinator.runtime.instruments import NO_INSTRUMENTS, Instruments
from coordinator.runtime.progress import ProgressFeed, Watcher
from coordinator.runtime.session import Session, StartEngine, open_engine
from scenarios.steppers import moved
from scenarios.volt_var import settle_volt_var


def execute(
    problem: Problem,
    interrupted: Callable[[], bool] = lambda: False,
    watchers: Sequence[Watcher] = (),
    start_engine: StartEngine = open_engine,
    instruments: Instruments = NO_INSTRUMENTS,
) -> Run:
    feed = ProgressFeed(watchers)
    with Session(problem, start_engine(problem), interrupted, feed, instruments) as session:
        # The solvers take about as long to load as the agents' processes do to start.
        from coordinator.verify.reference import Reference
        from coordinator.verify.selection import narrow_to_chosen, note_lack_of_choice
        from coordinator.verify.verdict import judge

        reference = Reference(problem.settings)
        if not problem.feeder.steppers:  # whose positions are yet to be chosen
            reference.optimum(problem.final_feeder)
        solve = session.solve()
        session.end()
    as_given = problem.final_feeder
    if solve.positions:
        problem = replace(
            problem, feeder=moved(problem.feeder, solve.positions), unmoved=problem.feeder
        )
    infeasibility = reference.explain(problem.final_feeder)
    if not all(final.chosen for final in solve.finals.values()):
        problem, reference = narrow_to_chosen(problem, reference, solve)
        infeasibility = infeasibility or reference.explain(problem.final_feeder)
    problem = note_lack_of_choice(problem, solve)
    feeder, whole = problem.final_feeder, problem.unnarrowed or as_given
    check, optimum = reference.check(feeder, solve), reference.optimum(feeder)
    compared = {
        NONE: whole.idle,
        LOCAL: whole.local_policy,
        VOLT_VAR: settle_volt_var(whole, whole.idle),
        AS_BUILT: whole.as_given if any(map(any, whole.as_given)) else None,
    }
    others = {name: GridState.at(whole, each) for name, each in compared.items() if each}
    if optimum.setpoints:
        others[CENTRAL] = GridState.at(feeder if solve.positions else whole, optimum.setpoints)
    own = GridState.at(feeder, solve.setpoints)
    check = reference.with_gap(feeder, check, own.point.loss_kw)
    outcome = Outcome(problem.settings.algorithm, own, others, solve, optimum, check)
    if not outcome.verified:
        session.note_disputes()
    result = judge(problem, outcome, infeasibility, session)
    return Run(problem, result, outcome, session.round_log, instruments.exchange)
