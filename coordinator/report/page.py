"""What a page shows, as data for `assets/page.js`.

All strings are plain text, except those inside a chart's `traces` and `layout`, which Plotly reads
as markup. Users' text goes there only through `style.label`.
"""

import json
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeVar

Tone = Literal["good", "warn", "bad", "busy", "plain"]
Plotly = dict[str, Any]


@dataclass(frozen=True)
class Banner:
    """The verdict, at the top of the page."""

    tone: Tone
    headline: str
    message: str
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    # Answers that can differ, such as whether the optimum was met and whether the limits hold.
    checks: tuple[tuple[Tone, str], ...] = ()
    finding: str = ""  # what a reader should know first


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    detail: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class Panel:
    """A card, known by its title from one update to the next. By itself it is only words."""

    title: str
    caption: str = ""
    wide: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class Chart(Panel):
    traces: list[Plotly]
    layout: Plotly
    min_width_px: int = 0  # on a narrower screen it scrolls sideways


@dataclass(frozen=True, kw_only=True)
class Table(Panel):
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    text_columns: int = 1  # the rest hold numbers
    marked_row: int | None = None
    folded: bool = False
    sortable: bool = False
    # The row and column of each value that is outside its limits.
    red_cells: list[tuple[int, int]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Cells(Panel):
    """One small square for each agent."""

    cells: list[tuple[Tone, str]]
    legend: list[tuple[Tone, str]]


@dataclass(frozen=True, kw_only=True)
class Controls(Panel):
    """The form that changes the network."""

    buses: list[str]
    links: list[tuple[str, str]]  # each line's parent and bus


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    verdict: Banner
    tiles: list[Tile]
    panels: list[Panel]
    faults: str = ""  # those that were asked for, and what they did

    def to_json(self) -> str:
        """ASCII without a `<`, so that no name can end the script element that holds it."""
        text = json.dumps(self, default=vars, separators=(",", ":"), allow_nan=False)
        return text.replace("<", "\\u003c")


News = TypeVar("News", contravariant=True)
Ending = TypeVar("Ending", contravariant=True)


class LiveViews(Protocol[News, Ending]):
    """The pages of something under way. `page` runs in a server thread, beside `add`."""

    def add(self, news: News) -> None:
        """Keep this for later. It holds the run up, so it must be quick."""

    def page(self) -> Page: ...

    def final_page(self, ending: Ending) -> Page: ...
