"""Tracking with its live page, its summary and its files."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from rich.console import Console

from coordinator.experiments.track.task import Task
from coordinator.experiments.track.terminal import ProgressBar, print_summary
from coordinator.job import Job
from coordinator.report import Dashboard, track_dashboard
from coordinator.report.folder import TRACK_FILES, ResultFolder
from coordinator.results.track import TrackProgress, TrackResult, TrackWatcher
from coordinator.runtime.session import Session


class TrackJob(Job[TrackProgress, TrackResult, TrackResult]):
    def __init__(self, task: Task, also_read: Sequence[Any] = ()) -> None:
        given = [value for _, value, described in task.own_options() if described.path]
        super().__init__(task.problem, [*also_read, *given])
        self._task = task
        self._on_poll: Callable[[Session], None] = lambda _: None

    def output_names(self) -> Sequence[str]:
        return TRACK_FILES

    def work(
        self, interrupted: Callable[[], bool], watchers: Sequence[TrackWatcher]
    ) -> TrackResult:
        from coordinator.experiments.track.loop import follow

        return follow(self._task, interrupted, watchers, self._on_poll)

    def result_of(self, done: TrackResult) -> TrackResult:
        return done

    def dashboard(self) -> AbstractContextManager[Dashboard[TrackProgress, TrackResult]]:
        return track_dashboard(self.problem)

    def progress_display(self) -> ProgressBar:
        bar = ProgressBar(self._task)
        self._on_poll = bar.on_poll
        return bar

    def print_summary(self, result: TrackResult, screen: Console) -> None:
        print_summary(self._task, result, screen)

    def write(self, done: TrackResult, folder: ResultFolder) -> None:
        folder.write_track(done, self.problem)
