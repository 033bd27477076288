"""The functions behind `import varmesh`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from coordinator.interrupts import deferred_interrupts
from coordinator.output.files import prepare_folder, write_run
from coordinator.problem import open_source, pose_problem
from coordinator.progress import Progress
from coordinator.result import Result
from coordinator.settings import FEEDER_OPTIONS
from scenarios.errors import InputError
from scenarios.feeder import Feeder
from scenarios.powerflow import Flow, exact_flow


def load(source: Any, **options: Any) -> Feeder:
    """A validated feeder from `case1` to `case7`, a file, a scenario or a pandapower net.

    The options are `seed`, `pv_share`, `pv_kw`, `inverter_kva` and `rating_factor`.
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
    # Loads the solvers, which `load` and `flow` can do without.
    from coordinator.run import execute

    problem = pose_problem(source, options)
    if out := problem.settings.out:
        prepare_folder(Path(out))
    with deferred_interrupts() as interrupted:
        done = execute(problem, interrupted, [on_progress] if on_progress else [])
        if out:
            write_run(done, Path(out))
    return done.result
