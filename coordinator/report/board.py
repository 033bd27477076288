"""Where a run posts its news and open pages wait for it.

A page always has one request open, which is answered when there is news and the page has rested,
or at once when the run ends. So the verdict arrives even in a tab whose timers the browser has
slowed. Views are built only when a page asks, and once for all pages.
"""

import itertools
import threading
import time
from dataclasses import dataclass
from typing import Generic, TypeVar

from coordinator.report.page import LiveViews

MAX_HOLD_S = 10.0
# How long the end of a run waits for open pages to confirm that they have the verdict.
FAREWELL_S = 2.0
# A page that has not been heard of for this long is closed.
ABSENT_S = MAX_HOLD_S + 5.0
MAX_VIEWERS = 64
# Building views may take this share of the coordinator's time.
TIME_SHARE = 0.03

News = TypeVar("News")
Ending = TypeVar("Ending")


@dataclass(frozen=True)
class Update:
    version: int
    json: str


@dataclass(frozen=True)
class _Visit:
    at_s: float
    seen_version: int


class Board(Generic[News, Ending]):
    def __init__(self, views: LiveViews[News, Ending]) -> None:
        self._views = views
        self._changed = threading.Condition()
        self._version = 1
        self._final: Update | None = None
        self._closing = False
        self._visits: dict[int, _Visit] = {}
        self._viewer_ids = itertools.count(1)
        self._building = threading.Lock()
        self._built: Update | None = None
        self._rebuild_at_s = 0.0
        self._ending: Ending | None = None

    def post(self, news: News) -> None:
        self._views.add(news)
        self.refresh()

    def refresh(self) -> None:
        """The views have something new to show."""
        with self._changed:
            self._version += 1
            self._changed.notify_all()

    def finish(self, ending: Ending) -> None:
        self._ending = ending
        self._conclude_if_watched()

    def close(self) -> None:
        self._conclude_if_watched()
        with self._changed:
            self._closing = True
            self._changed.notify_all()
            if final := self._final:
                self._changed.wait_for(
                    lambda: all(v.seen_version >= final.version for v in self._present()),
                    FAREWELL_S,
                )

    def admit(self) -> tuple[int, Update]:
        """An id for a page that is being loaded, and what it shows first."""
        with self._changed:
            viewer = next(self._viewer_ids)
            self._note(viewer, 0)
        return viewer, self._latest()

    def wait(self, viewer: int | None, seen_version: int, rest_s: float) -> Update | None:
        """The next update for a page that has `seen_version`; None if there is none in time."""
        with self._changed:
            if viewer is not None:
                self._note(viewer, seen_version)
            began_s = time.monotonic()
            if seen_version:
                rest_s = min(max(rest_s, self._rebuild_at_s - began_s), MAX_HOLD_S)
                self._changed.wait_for(self._ended, rest_s)
            left_s = began_s + MAX_HOLD_S - time.monotonic()
            self._changed.wait_for(lambda: self._ended() or self._version > seen_version, left_s)
        update = self._latest()
        return update if update.version > seen_version else None

    def _ended(self) -> bool:
        return self._closing or self._ending is not None

    def _conclude_if_watched(self) -> None:
        with self._changed:
            watched = bool(self._present())
            self._changed.notify_all()
        if watched and self._ending is not None:
            self._conclude(self._ending)

    def _conclude(self, ending: Ending) -> Update:
        with self._building:
            if self._final is None:
                text = self._views.final_page(ending).to_json()
                self._final = _update(self._version + 1, text, final=True)
            return self._final

    def _latest(self) -> Update:
        if self._ending is not None:
            return self._conclude(self._ending)
        with self._building:
            version, now_s, cpu_s = self._version, time.monotonic(), time.thread_time()
            if not self._built or (self._built.version < version and now_s >= self._rebuild_at_s):
                self._built = _update(version, self._views.page().to_json(), final=False)
                self._rebuild_at_s = now_s + (time.thread_time() - cpu_s) / TIME_SHARE
            return self._built

    def _note(self, viewer: int, seen_version: int) -> None:
        self._visits.pop(viewer, None)
        self._visits[viewer] = _Visit(time.monotonic(), seen_version)
        if len(self._visits) > MAX_VIEWERS:
            del self._visits[next(iter(self._visits))]
        self._changed.notify_all()

    def _present(self) -> list[_Visit]:
        since_s = time.monotonic() - ABSENT_S
        return [visit for visit in self._visits.values() if visit.at_s > since_s]


def _update(version: int, page_json: str, final: bool) -> Update:
    text = f'{{"version":{version},"final":{str(final).lower()},"page":{page_json}}}'
    return Update(version, text)
