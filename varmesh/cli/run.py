"""`varmesh run`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

from coordinator.interrupts import deferred_interrupts
from varmesh.cli.flags import json_flag, settings_flags

if TYPE_CHECKING:
    from coordinator.engines.base import Engine
    from coordinator.problem import Problem


@click.command()
@click.argument("source")
@settings_flags()
@json_flag
def run(source: str, as_json: bool, **options: Any) -> None:
    """Let the agents solve a feeder, and check their answer."""
    from coordinator.problem import pose_problem
    from coordinator.session import open_engine

    run_and_exit(pose_problem(source, options), open_engine, as_json)


def run_and_exit(
    problem: "Problem",
    start_engine: Callable[["Problem"], "Engine"],
    as_json: bool,
) -> NoReturn:
    with deferred_interrupts() as interrupted:
        from coordinator.output.files import prepare_folder, write_run
        from coordinator.output.terminal import ProgressLine, console, print_summary
        from coordinator.run import execute

        out = problem.settings.out
        if out:
            prepare_folder(Path(out))
        with ProgressLine(problem) as progress_line:
            done = execute(problem, interrupted, [progress_line], start_engine)
        print_summary(problem, done.result, console(stderr=as_json))
        if as_json:
            click.echo(done.result.to_json().encode(), nl=False)
        if out:
            write_run(done, Path(out))
    sys.exit(done.result.exit_code)
