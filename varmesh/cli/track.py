"""`varmesh track`."""

from typing import Any

import click

from coordinator.config.capabilities import NOT_IN_TRACK
from varmesh.cli.flags import GroupedCommand, json_flag, settings_flags, track_flags
from varmesh.cli.run import carry_out_and_exit


@click.command(
    cls=GroupedCommand,
    usual="algorithm engine model profile day hours step model-error delay drop dashboard out",
)
@click.argument("source")
@track_flags
@settings_flags(without=NOT_IN_TRACK)
@json_flag
def track(source: str, as_json: bool, **options: Any) -> None:
    """Follow changing load and PV, and compare controllers.

    At each step the agents get their new loads and PV, and have until the next step to decide.
    With --feedback they also act on the voltages that they measure.

    Start with: varmesh track case7 --algorithm sweep --model distflow --engine sim --hours 11-13
    """
    from coordinator.experiments.track.job import TrackJob
    from coordinator.experiments.track.task import pose_task

    carry_out_and_exit(TrackJob(pose_task(source, options), also_read=[source]), as_json)
