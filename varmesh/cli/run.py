"""`varmesh run`."""

import sys
from typing import TYPE_CHECKING, Any, NoReturn

import click

from coordinator.runtime.interrupts import deferred_interrupts
from varmesh.cli.flags import GroupedCommand, json_flag, settings_flags

if TYPE_CHECKING:
    from coordinator.job import Job


@click.command(
    cls=GroupedCommand,
    usual="algorithm engine model v-min v-max curtail taps pv-share delay drop dashboard out",
)
@click.argument("source")
@settings_flags()
@json_flag
def run(source: str, as_json: bool, **options: Any) -> None:
    """Let the agents solve a feeder, and check their answer."""
    from coordinator.config.problem import pose_problem
    from coordinator.job import RunJob

    carry_out_and_exit(RunJob(pose_problem(source, options), also_read=[source]), as_json)


def carry_out_and_exit(job: "Job[Any, Any]", as_json: bool) -> NoReturn:
    from coordinator.report.terminal import console

    def announce(done: Any) -> None:
        job.print_summary(done, console(stderr=as_json))
        if as_json:
            click.echo(done.result.to_json().encode(), nl=False)

    with deferred_interrupts() as interrupted:
        done = job.carry_out(interrupted, job.progress_display(), announce)
    sys.exit(done.result.exit_code)
