"""`varmesh.track`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from coordinator.experiments.track.files import prepare_track_folder, write_track
from coordinator.experiments.track.task import Task, pose_task
from coordinator.report import track_dashboard
from coordinator.results.track import TrackResult, TrackWatcher
from coordinator.runtime.interrupts import deferred_interrupts
from coordinator.runtime.session import Session


def track(
    source: Any,
    profile: str | Path | None = None,
    *,
    on_progress: TrackWatcher | None = None,
    **options: Any,
) -> TrackResult:
    """Let the agents follow changing load and PV, and compare them with other controllers.

    Without a `profile` file they follow a seeded cloudy day, which `step_s=300` or
    `hours="11-13"` shortens. `source` and the other options are those of `run`, and `on_progress`
    gets every step as it ends. Bad input raises `InputError`; Ctrl-C returns the steps so far.
    """
    task = pose_task(source, {**options, "profile": profile})
    with deferred_interrupts() as interrupted:
        return carry_out(task, interrupted, nullcontext(on_progress))


def carry_out(
    task: Task,
    interrupted: Callable[[], bool],
    watching: AbstractContextManager[TrackWatcher | None],
    announce: Callable[[TrackResult], None] = lambda _: None,
    on_poll: Callable[[Session], None] = lambda _: None,
) -> TrackResult:
    """Tracking with its live page and its files, for `track` and the command line alike.

    `watching` lasts as long as the agents. `announce` comes before the files, which may fail.
    """
    feeder, settings = task.problem.feeder, task.problem.settings
    with track_dashboard(feeder, settings) as dashboard:
        if settings.out:
            prepare_track_folder(task, Path(settings.out))
        # Loads the solvers, which `load` and `flow` can do without.
        from coordinator.experiments.track.loop import follow

        with watching as watcher:
            watchers = [*dashboard.watchers, *([watcher] if watcher else [])]
            result = follow(task, interrupted, watchers, on_poll)
        try:
            announce(result)
        finally:  # a closed pipe must not lose the files
            dashboard.finish(result)
            if settings.out:
                write_track(result, feeder, Path(settings.out))
    return result
