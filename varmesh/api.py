"""The functions behind `import varmesh`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from coordinator.config.problem import Problem, open_source, pose_problem
from coordinator.config.settings import FEEDER_OPTIONS
from coordinator.report import run_dashboard
from coordinator.results.files import prepare_folder, write_run
from coordinator.results.result import Result
from coordinator.runtime.engines.base import Engine
from coordinator.runtime.interrupts import deferred_interrupts
from coordinator.runtime.progress import Progress, Watcher
from coordinator.runtime.session import open_engine
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.powerflow import Flow, exact_flow


def load(source: Any, **options: Any) -> Feeder:
    """A validated feeder from `case1` to `case7`, a file, a scenario or a pandapower net.

    The options are `seed`, `pv_share`, `pv_kw`, `inverter_kva`, `rating_factor` and
    `source_limits`.
    """
    if others := options.keys() - FEEDER_OPTIONS:
        raise InputError(f"load takes {', '.join(FEEDER_OPTIONS)}, not {', '.join(sorted(others))}")
    return open_source(source, options)[1]


def flow(source: Any, **options: Any) -> Flow:
    """The exact power flow of a feeder as it is given. Raises VoltageCollapseError."""
    feeder = load(source, **options)
    return exact_flow(feeder, [bus.q_set_kvar for bus in feeder.buses])


def run(
    source: Any,
    *,
    on_progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Result:
    """Let the agents solve a feeder, and check their answer.

    `source` is a `Feeder` or anything that `load` takes, and the options are the fields of
    `Settings`. Bad input raises `InputError`; every other ending, Ctrl-C included, is a `status`.
    """
    problem = pose_problem(source, options)
    with deferred_interrupts() as interrupted:
        return carry_out(problem, interrupted, nullcontext(on_progress))


def carry_out(
    problem: Problem,
    interrupted: Callable[[], bool],
    watching: AbstractContextManager[Watcher | None],
    announce: Callable[[Result], None] = lambda _: None,
    start_engine: Callable[[Problem], Engine] = open_engine,
) -> Result:
    """A run with its live page and its files, for `run` and the command line alike.

    `watching` lasts as long as the agents. `announce` comes before the files, which may fail.
    """
    out = problem.settings.out
    with run_dashboard(problem) as dashboard:
        if out:
            prepare_folder(Path(out), problem.source)
        # Loads the solvers, which `load` and `flow` can do without.
        from coordinator.run import execute

        with watching as watcher:
            watchers = [*dashboard.watchers, *([watcher] if watcher else [])]
            done = execute(problem, interrupted, watchers, start_engine)
        try:
            announce(done.result)
        finally:  # a closed pipe must not lose the files
            dashboard.finish(done)
            if out:
                write_run(done, Path(out))
    return done.result
