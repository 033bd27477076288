"""`varmesh study`."""

import os
import sys
from pathlib import Path
from typing import Any

import click

from coordinator.config.settings import OUTPUT_OPTIONS
from coordinator.results import exit_codes
from coordinator.runtime.interrupts import deferred_interrupts
from varmesh.cli.flags import GroupedCommand, settings_flags

DEFAULT_AXIS = "drop=0,0.1,0.2,0.3,0.4,0.5"


@click.command(cls=GroupedCommand)
@click.argument("source")
@click.option(
    "--vary",
    multiple=True,
    default=[DEFAULT_AXIS],
    show_default=True,
    metavar="OPTION=A,B,…",
    help="Any option below, with its values. May be repeated; the first is the plot's axis.",
)
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True, help="Per cell.")
@click.option("--jobs", type=click.IntRange(1, 256), help="Processes.  [default: all cores]")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="DIR",
    help="Write study.csv and study.png here.",
)
@settings_flags(without=("engine", "workers", *OUTPUT_OPTIONS))
def study(
    source: str, vary: tuple[str, ...], seeds: int, jobs: int | None, out: Path, **options: Any
) -> None:
    """Simulate a grid of faults, algorithms and seeds."""
    from rich.progress import track

    from coordinator.experiments.study.grid import parse_axes, plan_cells
    from coordinator.experiments.study.outputs import write_study
    from coordinator.experiments.study.runner import run_cells
    from coordinator.results.files import prepare_folder
    from coordinator.results.terminal import console

    cells = plan_cells(source, options, parse_axes(vary), seeds)
    prepare_folder(out)
    with deferred_interrupts() as interrupted:
        ended = run_cells(cells, jobs or os.cpu_count() or 1, interrupted)
        outcomes = dict(track(ended, "runs", len(cells), console=console(stderr=True)))
        if outcomes:
            write_study([(cells[index], outcomes[index]) for index in sorted(outcomes)], out)
    verified = sum(outcome.verified for outcome in outcomes.values())
    click.echo(f"{len(outcomes)} of {len(cells)} runs ended and {verified} verified; see {out}")
    if interrupted():
        sys.exit(exit_codes.INTERRUPTED)
    sys.exit(exit_codes.OK if len(outcomes) == len(cells) else exit_codes.FAILED)
