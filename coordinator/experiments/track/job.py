"""Tracking with its live page, its summary and its files."""

from collections.abc import Callable, Sequence
from typing import Any

from rich.console import Console

from coordinator.experiments.track.task import Task
from coordinator.experiments.track.terminal import ProgressBar, print_summary
from coordinator.job import Job
from coordinator.report.folder import TRACK_FILES, written_back_name
from coordinator.report.page import LiveViews
from coordinator.results.outcome import StepNews, Track
from coordinator.runtime.changes import LiveChanges
from coordinator.runtime.instruments import Instruments
from coordinator.runtime.session import Session, StartEngine, open_engine


class TrackJob(Job[StepNews, Track]):
    def __init__(
        self, task: Task, also_read: Sequence[Any] = (), start_engine: StartEngine = open_engine
    ) -> None:
        given = [value for _, value, described in task.own_options() if described.path]
        super().__init__(task.problem, [*also_read, *given])
        self._task, self._start_engine = task, start_engine
        self._on_poll: Callable[[Session], None] = lambda _: None

    def output_names(self) -> Sequence[str]:
        script = written_back_name(self.problem) if self.problem.has_replay else None
        return [*TRACK_FILES, *filter(None, [script])]

    def work(
        self,
        interrupted: Callable[[], bool],
        watchers: Sequence[Callable[[StepNews], None]],
        instruments: Instruments,
    ) -> Track:
        from coordinator.experiments.track.follow import follow

        return follow(
            self._task, interrupted, watchers, self._on_poll, self._start_engine, instruments
        )

    def live_views(self, changes: LiveChanges | None) -> LiveViews[StepNews, Track]:
        from coordinator.report.views.track import LiveTrack

        return LiveTrack(self.problem, changes)

    def progress_display(self) -> ProgressBar:
        bar = ProgressBar(self._task)
        self._on_poll = bar.on_poll
        return bar

    def print_summary(self, done: Track, screen: Console) -> None:
        print_summary(self._task, done.result, screen)
