"""`varmesh study`."""

import math
import os
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from coordinator.config.options import updated
from coordinator.experiments.study.axes import DEFAULT_AXIS, FIXED_OPTIONS
from coordinator.experiments.study.grid import StudySettings, plan_study
from coordinator.results import exit_codes
from coordinator.runtime.interrupts import deferred_interrupts
from scenarios.errors import FaultyAlgorithmError, InputError
from varmesh.cli.flags import GroupedCommand, settings_flags, track_flags


@click.command(
    cls=GroupedCommand,
    usual="vary seeds out jobs algorithm model delay drop bandwidth faults stop max-rounds",
)
@click.argument("source")
@click.option(
    "--vary",
    multiple=True,
    default=[DEFAULT_AXIS],
    show_default=True,
    metavar="OPTION=A,B,…",
    help="Any option below, with its values. May be repeated; the first is the plot's axis.",
)
@settings_flags(record=StudySettings)
@click.option("--dask", metavar="ADDRESS", help="Run on this Dask scheduler instead.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="DIR",
    help="Write the table, its options and the plots here.",
)
@track_flags
@settings_flags(without=FIXED_OPTIONS)
def study(source: str, vary: tuple[str, ...], dask: str | None, out: Path, **options: Any) -> None:
    """Simulate a grid of faults, algorithms and seeds.

    With an option that only track has, given or varied, each cell is a track.
    """
    from rich.progress import Progress

    from coordinator.experiments.study.runner import dask_executor
    from coordinator.report.terminal import console
    from varmesh.studies import carry_out, local_workers

    given = {each.name: options.pop(each.name) for each in fields(StudySettings)}
    own = updated(StudySettings(), given, "options")
    if dask is not None and own.jobs:
        raise InputError("--jobs is for this machine, and --dask uses the scheduler's workers")
    plan = plan_study(source, vary, own, options)
    jobs = own.jobs or os.cpu_count() or 1
    workers = local_workers(plan, jobs) if dask is None else dask_executor(dask)
    screen = console(stderr=True)
    bar = Progress(console=screen, transient=True, disable=not screen.is_terminal)
    task = bar.add_task("runs", total=len(plan.runs))

    def advance(ended: int, planned: int) -> None:
        bar.advance(task)
        # A log shows no bar, so it gets a line for each tenth.
        if not screen.is_terminal and (ended - 1) % math.ceil(planned / 10) == 0:
            screen.print(f"{ended} of {planned} runs")

    with deferred_interrupts() as interrupted:
        try:
            with bar:
                result = carry_out(plan, workers, out, interrupted, advance)
        except Exception as error:  # such as a lost worker
            is_algorithms = isinstance(error, FaultyAlgorithmError)
            if isinstance(error, InputError) and not is_algorithms:
                raise
            cause = str(error) if is_algorithms else f"{type(error).__name__}: {error}"
            click.echo(" ".join(["Error:", cause, *getattr(error, "__notes__", ())]), err=True)
            if ended := int(bar.tasks[0].completed):
                click.echo(f"{ended} of the runs had ended; see {out}", err=True)
            sys.exit(exit_codes.FAILED)
    if result.rows:
        click.echo(f"{result}\nEach run is in {out / 'study.csv'}")
    sys.exit(exit_codes.INTERRUPTED if interrupted() else exit_codes.OK)
