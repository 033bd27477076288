"""The functions behind `import varmesh`."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from coordinator.config.inputs import files_of
from coordinator.config.problem import open_source, pose_problem
from coordinator.config.settings import FEEDER_OPTIONS
from coordinator.experiments.track.job import TrackJob
from coordinator.experiments.track.task import pose_task
from coordinator.job import Done, Job, RunJob
from coordinator.results.result import Result
from coordinator.results.track import TrackResult, TrackWatcher
from coordinator.runtime.interrupts import deferred_interrupts
from coordinator.runtime.progress import Progress
from scenarios.errors import InputError, users_own_exceptions
from scenarios.feeder import Feeder
from scenarios.flow import Flow
from scenarios.models import solve_flow


def load(source: Any, **options: Any) -> Feeder:
    """A validated feeder from a case's name, a file, a DataFrame, a list of dicts or a net.

    The options are the flags of `varmesh flow`, such as `seed`, `rating_factor`, `kv` and `loads`.
    """
    if others := options.keys() - FEEDER_OPTIONS:
        raise InputError(f"load takes {', '.join(FEEDER_OPTIONS)}, not {', '.join(sorted(others))}")
    feeder_source, feeder, _ = open_source(source, options)
    # A later run of this feeder must spare its files, though it is not told their names.
    read = (Path(path).absolute() for path in files_of([source, feeder_source, feeder]))
    files = tuple(dict.fromkeys(filter(os.path.isfile, read)))
    return feeder if files == feeder.files else replace(feeder, files=files)


def flow(source: Any, **options: Any) -> Flow:
    """The exact power flow of a feeder as it is given. Raises VoltageCollapseError."""
    feeder = load(source, **options)
    return solve_flow(feeder, feeder.as_given)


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
    return _carry_out(RunJob(pose_problem(source, options), also_read=[source]), on_progress).result


def track(
    source: Any,
    profile: Any = None,
    *,
    on_progress: TrackWatcher | None = None,
    **options: Any,
) -> TrackResult:
    """Let the agents follow changing load and PV, and compare them with other controllers.

    Without a `profile` they follow a seeded cloudy day, which `step_s=300` or `hours="11-13"`
    shortens. `source` and the other options are those of `run`, and `on_progress` gets every step
    as it ends. Bad input raises `InputError`; Ctrl-C returns the steps so far.
    """
    task = pose_task(source, {**options, "profile": profile})
    watcher = (lambda news: on_progress(news.progress)) if on_progress else None
    return _carry_out(TrackJob(task, also_read=[source]), watcher).result


def _carry_out(job: Job[Any, Done], on_progress: Callable[[Any], None] | None) -> Done:
    with users_own_exceptions(), deferred_interrupts() as interrupted:
        return job.carry_out(interrupted, nullcontext(on_progress))
