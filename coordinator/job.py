"""What surrounds the work of `run` and `track` alike: the live page, the summary and the files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Generic, TypeVar

from rich.console import Console

from coordinator.config.problem import Problem
from coordinator.config.settings import OPTIONS, OUTPUT_OPTIONS
from coordinator.report import Dashboard, run_dashboard
from coordinator.report.folder import RUN_FILES, OutFolder
from coordinator.report.terminal import ProgressLine, print_summary
from coordinator.results.result import Result
from coordinator.results.run import Run
from coordinator.results.track import TrackResult
from coordinator.run import execute
from coordinator.runtime.progress import Progress, Watcher
from coordinator.runtime.session import StartEngine, open_engine
from coordinator.runtime.specs import with_warm_start

News = TypeVar("News")  # what watchers are told on the way
Done = TypeVar("Done")  # what the work leaves
R = TypeVar("R", bound=Result | TrackResult)


class Job(ABC, Generic[News, Done, R]):
    problem: Problem
    tables: Sequence[str]  # the names of its files besides the result and the report
    _folder: OutFolder | None = None

    def carry_out(
        self,
        interrupted: Callable[[], bool],
        watching: AbstractContextManager[Callable[[News], None] | None],
        announce: Callable[[R], None] = lambda _: None,
    ) -> R:
        """`watching` lasts as long as the agents. `announce` comes before the files."""
        if Path(self.problem.settings.out or "").is_dir():
            self.clear_folder()  # the live page may yet be refused, which must make no folder
        with self.dashboard() as dashboard:
            folder = self.clear_folder()
            with watching as watcher:
                done = self.work(
                    interrupted, [*dashboard.watchers, *([watcher] if watcher else [])]
                )
            result = self.result_of(done)
            try:
                announce(result)
            finally:  # a closed pipe must not lose the files
                dashboard.finish(done)
                if folder:
                    self.write(done, folder)
        return result

    def clear_folder(self) -> OutFolder | None:
        """Set an earlier result aside, before anything can fail. Only the first call does so."""
        settings = self.problem.settings
        if settings.out and not self._folder:
            self._folder = OutFolder(Path(settings.out), self.input_paths(), settings.warm_start)
            self._folder.clear(self.tables)
        return self._folder

    def input_paths(self) -> list[str]:
        """The files that must not be overwritten."""
        read = OPTIONS.keys() - {*OUTPUT_OPTIONS, "warm_start"}
        given = [getattr(self.problem.settings, name) for name in read if OPTIONS[name].path]
        return [path for path in (self.problem.source, *given) if isinstance(path, str)]

    @abstractmethod
    def work(
        self, interrupted: Callable[[], bool], watchers: Sequence[Callable[[News], None]]
    ) -> Done:
        """Only this imports the solvers, which are slow to load."""

    @abstractmethod
    def result_of(self, done: Done) -> R: ...

    @abstractmethod
    def dashboard(self) -> AbstractContextManager[Dashboard[News, Done]]: ...

    @abstractmethod
    def progress_display(self) -> AbstractContextManager[Callable[[News], None]]: ...

    @abstractmethod
    def print_summary(self, result: R, screen: Console) -> None: ...

    @abstractmethod
    def write(self, done: Done, folder: OutFolder) -> None: ...


class RunJob(Job[Progress, Run, Result]):
    tables = tuple(RUN_FILES)

    def __init__(self, problem: Problem, start_engine: StartEngine = open_engine) -> None:
        self.problem, self._start_engine = problem, start_engine
        if start_engine is open_engine:  # agents elsewhere already have their warm start
            self.problem = with_warm_start(problem)

    def work(self, interrupted: Callable[[], bool], watchers: Sequence[Watcher]) -> Run:
        return execute(self.problem, interrupted, watchers, self._start_engine)

    def result_of(self, done: Run) -> Result:
        return done.result

    def dashboard(self) -> AbstractContextManager[Dashboard[Progress, Run]]:
        return run_dashboard(self.problem)

    def progress_display(self) -> ProgressLine:
        return ProgressLine(self.problem)

    def print_summary(self, result: Result, screen: Console) -> None:
        print_summary(self.problem, result, screen)

    def write(self, done: Run, folder: OutFolder) -> None:
        folder.write_run(done)
