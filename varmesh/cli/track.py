"""`varmesh track`."""

import sys
from typing import Any

import click

from coordinator.runtime.interrupts import deferred_interrupts
from varmesh.cli.flags import json_flag, settings_flags

# Soft limits are always on where the algorithm has them; the others concern a single solve.
NOT_OFFERED = ("soft_limits", "warm_start", "weight_changes", "max_inverters")


@click.command()
@click.argument("source")
@click.option(
    "--profile",
    metavar="FILE.csv",
    help="Columns time, load and pv, and load:BUS or pv:BUS.  [default: a seeded cloudy day]",
)
@click.option(
    "--step", type=float, metavar="S", help="Seconds per step of the cloudy day.  [default: 60]"
)
@click.option("--hours", metavar="FROM-TO", help="A part of the cloudy day: 10-14 or 11:30-12:15.")
@settings_flags(without=NOT_OFFERED)
@json_flag
def track(source: str, as_json: bool, **options: Any) -> None:
    """Follow changing load and PV in closed loop, and compare controllers.

    At each step the agents get new measurements and have until the next step to decide. Start
    with: varmesh track case7 --algorithm sweep --model distflow --engine sim --hours 11-13
    """
    from coordinator.experiments.track.task import pose_task
    from coordinator.experiments.track.terminal import ProgressBar, print_summary
    from coordinator.results.terminal import console
    from coordinator.results.track import TrackResult
    from varmesh.tracking import carry_out

    task = pose_task(source, options)

    def announce(result: TrackResult) -> None:
        print_summary(task, result, console(stderr=as_json))
        if as_json:
            click.echo(result.to_json().encode(), nl=False)

    with deferred_interrupts() as interrupted:
        bar = ProgressBar(task)
        result = carry_out(task, interrupted, bar, announce, bar.on_poll)
    sys.exit(result.exit_code)
