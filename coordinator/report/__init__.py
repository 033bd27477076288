"""The summary, the files, the report and the live page. The last two show the same views.

The views are in `views`, and give a `Page`. `document` wraps one in HTML with the script that draws
it, and `server` hands out newer ones. Importing this package loads none of them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from coordinator.config.settings import Settings
from coordinator.report.page import LiveViews
from coordinator.runtime.changes import LiveChanges


class Dashboard(NamedTuple):
    watchers: tuple[Callable[[Any], None], ...] = ()
    finish: Callable[[Any], None] = lambda _: None
    url: str | None = None


@contextmanager
def open_dashboard(
    settings: Settings,
    make_views: Callable[[], LiveViews[Any, Any]],
    changes: LiveChanges | None = None,
) -> Iterator[Dashboard]:
    """Serve the live page, if it was asked for, and print its URL or raise `InputError`.

    Leaving gives open pages a moment to fetch the verdict.
    """
    if not settings.dashboard:
        yield Dashboard()
        return
    from coordinator.report.board import Board
    from coordinator.report.server import serve

    board = Board(make_views())
    if changes:
        changes.on_change = board.refresh
    with serve(board, settings.dashboard_address, settings.dashboard_url, changes) as url:
        try:
            yield Dashboard((board.post,), board.finish, url)
        finally:
            board.close()
