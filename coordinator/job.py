"""What surrounds the work of `run` and `track` alike: the live page, the summary and the files."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from rich.console import Console

from coordinator.config.inputs import files_of, problem_files
from coordinator.config.problem import Problem
from coordinator.report import open_dashboard
from coordinator.report.folder import (
    REPORT_NAME,
    RESULT_NAME,
    RUN_FILES,
    ResultFolder,
    written_back_name,
)
from coordinator.report.page import LiveViews
from coordinator.report.terminal import ProgressLine, print_summary
from coordinator.results.outcome import Run, Track
from coordinator.run import execute
from coordinator.runtime.changes import PLAN_NAME, LiveChanges
from coordinator.runtime.instruments import Instruments
from coordinator.runtime.progress import Progress, Watcher
from coordinator.runtime.session import StartEngine, open_engine
from coordinator.runtime.specs import with_warm_start
from coordinator.runtime.trace import TraceWriter
from scenarios.errors import InputError
from scenarios.outputs import OutputFile

News = TypeVar("News")  # what watchers are told on the way
Done = TypeVar("Done", bound=Run | Track)


class Job(ABC, Generic[News, Done]):
    """A run or a track. As a context, it unlocks its folder on leaving."""

    def __init__(self, problem: Problem, also_read: Sequence[Any]) -> None:
        """`also_read` are inputs that the problem no longer names, such as a scenario."""
        self.problem, self._also_read = problem, also_read
        self._folder: ResultFolder | None = None
        self._release = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._release.__exit__(*failure)

    def carry_out(
        self,
        interrupted: Callable[[], bool],
        watching: AbstractContextManager[Callable[[News], None] | None],
        announce: Callable[[Done], None] = lambda _: None,
    ) -> Done:
        """Do the work inside `watching`, `announce` what it left, and then write the files."""
        settings = self.problem.settings
        changes = LiveChanges(self.problem) if settings.dashboard_control else None
        with self:
            trace_file = self._trace_file()
            if os.path.isdir(settings.out or ""):  # noqa: PTH112, which never raises
                self.clear_folder()  # the live page may yet be refused, which must make no folder
            with open_dashboard(settings, partial(self.live_views, changes), changes) as dashboard:
                folder = self.clear_folder()
                with trace_file.streaming() if trace_file else nullcontext() as file:
                    instruments = Instruments(
                        changes, TraceWriter(self.problem, file) if file else None
                    )
                    with watching as watcher:
                        watchers = [*dashboard.watchers, *([watcher] if watcher else [])]
                        done = self.work(interrupted, watchers, instruments)
                try:
                    announce(done)
                finally:  # a closed pipe must not lose the files
                    dashboard.finish(done)
                    if folder:
                        folder.write_all(done)
                        folder.close()  # the live page may take a while yet to end
        return done

    def clear_folder(self) -> ResultFolder | None:
        """Lock the folder and set an earlier result aside, before anything can fail.

        Only the first call does so.
        """
        settings = self.problem.settings
        if settings.out and not self._folder:
            folder = ResultFolder(Path(settings.out), self.input_paths(), self._all_output_names())
            self._folder = self._release.enter_context(folder)
            folder.clear(settings.warm_start)
        return self._folder

    def input_paths(self) -> list[str | Path]:
        """The files that must not be overwritten."""
        return [*problem_files(self.problem, but=["warm_start"]), *files_of(self._also_read)]

    def _all_output_names(self) -> list[str]:
        return [*self.output_names(), *[PLAN_NAME] * self.problem.settings.dashboard_control]

    def _trace_file(self) -> OutputFile | None:
        settings = self.problem.settings
        if not settings.trace:
            return None
        names = [RESULT_NAME, REPORT_NAME, *self._all_output_names()] if settings.out else []
        taken = {os.path.realpath(Path(settings.out or "", name)) for name in names}
        if os.path.realpath(settings.trace) in taken:
            raise InputError(
                f"--trace {settings.trace}: --out writes that file; choose another name"
            )
        inputs = [*self.input_paths(), *filter(None, [settings.warm_start])]
        return OutputFile(Path(settings.trace), inputs)

    @abstractmethod
    def output_names(self) -> Sequence[str]:
        """The names of its files besides the result and the report."""

    @abstractmethod
    def work(
        self,
        interrupted: Callable[[], bool],
        watchers: Sequence[Callable[[News], None]],
        instruments: Instruments,
    ) -> Done:
        """Run the agents. Only this imports the solvers, which are slow to load."""

    @abstractmethod
    def live_views(self, changes: LiveChanges | None) -> LiveViews[News, Done]: ...

    @abstractmethod
    def progress_display(self) -> AbstractContextManager[Callable[[News], None]]: ...

    @abstractmethod
    def print_summary(self, done: Done, screen: Console) -> None: ...


class RunJob(Job[Progress, Run]):
    def __init__(
        self,
        problem: Problem,
        start_engine: StartEngine = open_engine,
        also_read: Sequence[Any] = (),
    ) -> None:
        if start_engine is open_engine:  # agents elsewhere already have their warm start
            problem = with_warm_start(problem)
        super().__init__(problem, also_read)
        self._start_engine = start_engine

    def output_names(self) -> Sequence[str]:
        return [*RUN_FILES, *filter(None, [written_back_name(self.problem)])]

    def work(
        self, interrupted: Callable[[], bool], watchers: Sequence[Watcher], instruments: Instruments
    ) -> Run:
        return execute(self.problem, interrupted, watchers, self._start_engine, instruments)

    def live_views(self, changes: LiveChanges | None) -> LiveViews[Progress, Run]:
        from coordinator.report.views.run import LiveRun

        return LiveRun(self.problem, changes)

    def progress_display(self) -> ProgressLine:
        return ProgressLine(self.problem)

    def print_summary(self, done: Run, screen: Console) -> None:
        print_summary(done, screen)
