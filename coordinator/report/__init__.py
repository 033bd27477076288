"""The report and the live page, which show the same views.

Without `settings.dashboard` nothing is served, a dashboard's `watchers` are empty and its `finish`
does nothing. With it, entering one prints the URL on standard error or raises `InputError`, and
leaving gives open pages a moment to fetch the verdict.

The views are in `views`, and give a `Page`. `document` wraps one in HTML with the script that draws
it, and `server` hands out newer ones. Importing this package loads none of them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from scenarios.files import write_atomically

if TYPE_CHECKING:
    from coordinator.config.problem import Problem
    from coordinator.config.settings import Settings
    from coordinator.report.page import LiveViews, Page
    from coordinator.results.run import Run
    from coordinator.results.track import TrackProgress, TrackResult
    from coordinator.runtime.progress import Progress

REPORT_NAME = "report.html"

News = TypeVar("News")
Ending = TypeVar("Ending")


@dataclass(frozen=True)
class Dashboard(Generic[News, Ending]):
    watchers: tuple[Callable[[News], None], ...] = ()
    finish: Callable[[Ending], None] = lambda _: None
    url: str | None = None


def write_run_report(run: "Run", folder: Path) -> None:
    from coordinator.report.views.run import run_page

    _write_report(run_page(run), folder)


def write_track_report(result: "TrackResult", problem: "Problem", folder: Path) -> None:
    from coordinator.report.views.track import track_page

    _write_report(track_page(result, problem), folder)


@contextmanager
def run_dashboard(problem: "Problem") -> Iterator[Dashboard["Progress", "Run"]]:
    if not problem.settings.dashboard:
        yield Dashboard()
        return
    from coordinator.report.views.run import LiveRun

    with _serving(LiveRun(problem), problem.settings) as dashboard:
        yield dashboard


@contextmanager
def track_dashboard(problem: "Problem") -> Iterator[Dashboard["TrackProgress", "TrackResult"]]:
    if not problem.settings.dashboard:
        yield Dashboard()
        return
    from coordinator.report.views.track import LiveTrack

    with _serving(LiveTrack(problem), problem.settings) as dashboard:
        yield dashboard


@contextmanager
def _serving(
    views: "LiveViews[News, Ending]", settings: "Settings"
) -> Iterator[Dashboard[News, Ending]]:
    from coordinator.report.board import Board
    from coordinator.report.server import serve

    board = Board(views)
    with serve(board, settings.dashboard_address, settings.dashboard_url) as url:
        try:
            yield Dashboard((board.post,), board.finish, url)
        finally:
            board.close()


def _write_report(page: "Page", folder: Path) -> None:
    from coordinator.report.document import report_html

    write_atomically(folder / REPORT_NAME, report_html(page))
