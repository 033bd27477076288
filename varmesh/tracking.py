"""`varmesh.track`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from coordinator.interrupts import deferred_interrupts
from coordinator.output.files import prepare_folder
from coordinator.tracking.files import write_track
from coordinator.tracking.result import TrackProgress, TrackResult
from coordinator.tracking.task import pose_task


def track(
    source: Any,
    profile: str | Path | None = None,
    *,
    on_progress: Callable[[TrackProgress], None] | None = None,
    **options: Any,
) -> TrackResult:
    """Let the agents follow changing load and PV, and compare them with other controllers.

    Without a `profile` file they follow a seeded cloudy day, which `step_s=300` or
    `hours="11-13"` shortens. `source` and the other options are those of `run`, and `on_progress`
    gets every step as it ends. Bad input raises `InputError`; Ctrl-C returns the steps so far.
    """
    # Loads the solvers, which `load` and `flow` can do without.
    from coordinator.tracking.loop import follow

    task = pose_task(source, {**options, "profile": profile})
    settings = task.problem.settings
    if settings.out:
        prepare_folder(Path(settings.out))
    with deferred_interrupts() as interrupted:
        result = follow(task, interrupted, [on_progress] if on_progress else [])
        if settings.out:
            write_track(result, task.problem.feeder, Path(settings.out))
    return result
