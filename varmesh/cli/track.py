"""`varmesh track`."""

import sys
from typing import Any

import click

from coordinator.config.profile_settings import ProfileSettings
from coordinator.config.settings import OPTIONS
from coordinator.runtime.interrupts import deferred_interrupts
from varmesh.cli.flags import GroupedCommand, json_flag, settings_flags

NOT_OFFERED = [name for name, each in OPTIONS.items() if each.not_in_track]


@click.command(cls=GroupedCommand)
@click.argument("source")
@settings_flags(record=ProfileSettings)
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
