"""`varmesh run`."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import click

from coordinator.runtime.interrupts import deferred_interrupts
from varmesh.cli.flags import GroupedCommand, json_flag, settings_flags

if TYPE_CHECKING:
    from coordinator.config.problem import Problem
    from coordinator.results.result import Result
    from coordinator.runtime.engines.base import Engine


@click.command(cls=GroupedCommand)
@click.argument("source")
@settings_flags()
@json_flag
def run(source: str, as_json: bool, **options: Any) -> None:
    """Let the agents solve a feeder, and check their answer."""
    from coordinator.config.problem import pose_problem
    from coordinator.runtime.session import open_engine

    run_and_exit(pose_problem(source, options), open_engine, as_json)


def run_and_exit(
    problem: "Problem",
    start_engine: Callable[["Problem"], "Engine"],
    as_json: bool,
) -> NoReturn:
    with deferred_interrupts() as interrupted:
        from coordinator.results.terminal import ProgressLine, console, print_summary
        from varmesh.api import carry_out

        def announce(result: "Result") -> None:
            print_summary(problem, result, console(stderr=as_json))
            if as_json:
                click.echo(result.to_json().encode(), nl=False)

        result = carry_out(problem, interrupted, ProgressLine(problem), announce, start_engine)
    sys.exit(result.exit_code)
