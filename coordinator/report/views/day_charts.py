"""The controllers over the course of a profile."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import NamedTuple

from coordinator.report import style
from coordinator.report.page import Chart, Panel, Plotly
from coordinator.report.style import MIN_CURTAILED_KW, axis, layout, plotted
from coordinator.report.views.sketch import Sketch
from coordinator.report.views.voltages import limit_levels
from coordinator.results.track import CENTRAL, GridSeries, StepSeries
from scenarios.shapes import DAY_S

# A longer series keeps only the lowest and highest value of each stretch.
MAX_POINTS = 1500
MAX_MARKS = 40
# Smaller differences are the solvers' rounding.
MIN_GAP_PERCENT = 1e-5
_TIME_UNITS = ((7200.0, 3600.0, "h"), (300.0, 60.0, "min"), (0.0, 1.0, "s"))
# Plotly's clock needs a date. This one is never shown, and its day of the year is 1.
_ANY_MIDNIGHT = datetime(2001, 1, 1)

Series = Sequence[float | None]


class Mark(NamedTuple):
    """A fault on the time axis, in the profile's time."""

    text: str
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Day:
    """The steps so far, of which there is at least one."""

    algorithm: str
    steps: StepSeries
    controllers: Mapping[str, GridSeries] = field(repr=False)
    marks: Sequence[Mark] = ()
    is_online: bool = False

    def curve(self, name: str, values: Series, line: Plotly, hover: str) -> Plotly:
        steps = telling_steps(values)
        return {
            "name": name,
            "legendgroup": name,
            "x": [self._place(self.steps.time_s[i]) for i in steps],
            "y": plotted(values[i] for i in steps),
            "text": [style.label(self.steps.time[i]) for i in steps],
            "mode": "lines" if len(values) > 1 else "markers",
            "line": line,
            "hovertemplate": f"%{{text}}<br>{hover}",
        }

    def controller_curve(self, key: str, values: Series, hover: str) -> Plotly:
        line = style.controller_line(key, self.algorithm, width=1.2)
        return self.curve(style.controller_name(key), values, line, hover)

    def frame(self, yaxis: Plotly, **settings: object) -> Plotly:
        frame = layout(self.time_axis(), yaxis, **settings)
        return frame | {"shapes": [*frame.get("shapes", ()), *self._bands()]}

    def _bands(self) -> Iterator[Plotly]:
        first_s, last_s = self.steps.time_s[0], self.steps.time_s[-1]
        end_s = last_s + self.steps.duration_s[-1]
        shown = [each for each in self.marks if each.start_s < end_s and each.end_s >= first_s]
        for number, (text, start_s, until_s) in enumerate(shown[:MAX_MARKS]):
            start, end = (self._place(min(max(x, first_s), last_s)) for x in (start_s, until_s))
            yield style.band(start, end, text, number)

    @cached_property
    def _midnight(self) -> datetime | None:
        """When `time_s` is 0, on the first step's clock. None for a mere count of seconds."""
        first = self.steps.time[0]
        if "T" in first:
            return datetime.fromisoformat(first).replace(hour=0, minute=0, second=0, microsecond=0)
        return _ANY_MIDNIGHT if ":" in first else None

    @cached_property
    def _unit(self) -> tuple[float, str]:
        last_s = max(abs(self.steps.time_s[0]), abs(self.steps.time_s[-1]))
        return next((unit_s, name) for least_s, unit_s, name in _TIME_UNITS if last_s >= least_s)

    def _place(self, time_s: float) -> str | float:
        if self._midnight is None:
            return round(time_s / self._unit[0], 5)
        # As text and without a zone, or the browser would move it to its own.
        return str(self._midnight.replace(tzinfo=None) + timedelta(seconds=time_s))

    def time_axis(self) -> Plotly:
        if self._midnight is None:
            return axis(f"time, {self._unit[1]}")
        if self._midnight is not _ANY_MIDNIGHT:
            zone = self._midnight.tzname()
            return axis(f"time, {zone}" if zone else "time", type="date")
        day = "<br>day %-j" if self.steps.time_s[-1] > DAY_S else ""
        formats = ((999, "%H:%M:%S.%L"), (59_999, "%H:%M:%S"), (None, "%H:%M"))
        stops = [{"dtickrange": [None, up_to_ms], "value": f + day} for up_to_ms, f in formats]
        return axis("time of day", type="date", tickformatstops=stops)


def telling_steps(values: Series) -> Sequence[int]:
    """Few enough steps to draw, with every peak, dip and gap that the eye could see."""
    if len(values) <= MAX_POINTS:
        return range(len(values))
    stretch = math.ceil(2 * len(values) / MAX_POINTS)
    kept = {0, len(values) - 1}
    for first in range(0, len(values), stretch):
        part = list(enumerate(values[first : first + stretch], first))
        if known := [(value, i) for i, value in part if value is not None]:
            kept.update((min(known)[1], max(known)[1]))
        kept.update([i for i, value in part if value is None][:1])
    return sorted(kept)


def day_charts(sketch: Sketch, day: Day) -> list[Panel]:
    rating = [style.level(100, style.LIMIT, " rating")]
    fullest = "The current of the most loaded line, as a share of its rating."
    summed = "Summed over the feeder."
    return [
        _voltages(sketch, day),
        *_compared(day, "max_loading_percent", 0, "Loading", fullest, "loading, %", shapes=rating),
        *_compared(day, "curtailed_kw", MIN_CURTAILED_KW, "Curtailment", summed, "curtailed, kW"),
        *_compared(day, "loss_kw", -math.inf, "Loss", "Exact power flow at each step.", "loss, kW"),
        *(chart(day) for chart in (_profile, _gap)),
        *([] if day.is_online else [_effort(day)]),
    ]


def positions_chart(day: Day, positions: Mapping[str, Sequence[int]]) -> list[Panel]:
    traces = [
        day.curve(style.label(key), values, {"width": 1.3, "shape": "hv"}, "%{y}")
        for key, values in positions.items()
    ]
    caption = "Under the agents: each regulator's tap, and each bank's steps in service."
    frame = day.frame(axis("position", tickformat="d"))
    return (
        [Chart("Taps and capacitors", caption, traces=traces, layout=frame, wide=True)]
        if traces
        else []
    )


def _voltages(sketch: Sketch, day: Day) -> Chart:
    traces = []
    for key, series in day.controllers.items():
        lowest = day.controller_curve(key, series.v_min_pu, "lowest %{y:.4f} pu")
        highest = day.controller_curve(key, series.v_max_pu, "highest %{y:.4f} pu")
        traces += [lowest, highest | {"showlegend": False}]
    caption = "The highest and the lowest on the feeder. A gap is a step with no power flow."
    frame = day.frame(axis("voltage, pu"), shapes=limit_levels(sketch), height=380)
    return Chart("Voltage over time", caption, traces=traces, layout=frame, wide=True)


def _compared(
    day: Day, name: str, least: float, title: str, caption: str, label: str, **more: object
) -> list[Panel]:
    """A series of each controller under which it is ever above `least`. `label` ends in a unit."""
    unit = label.rpartition(" ")[2]
    traces = [
        day.controller_curve(key, values, f"%{{y:.4~r}} {unit}")
        for key, series in day.controllers.items()
        if (values := getattr(series, name)) and max(x or 0.0 for x in values) > least
    ]
    frame = day.frame(axis(label, rangemode="tozero"), **more)
    return [Chart(f"{title} over time", caption, traces=traces, layout=frame)] if traces else []


def _profile(day: Day) -> Chart:
    traces = [
        day.curve(name, values, {"color": colour, "width": 1.3}, "%{y:.4~r} kW")
        for name, values, colour in (
            ("load", day.steps.load_kw, style.INK),
            ("PV", day.steps.pv_kw, style.SAND),
        )
    ]
    frame = day.frame(axis("real power, kW", rangemode="tozero"))
    return Chart("Load and PV", "Summed over the feeder.", traces=traces, layout=frame)


def _gap(day: Day) -> Panel:
    title = "Distance from the optimum"
    best_kw = day.controllers[CENTRAL].loss_kw if CENTRAL in day.controllers else ()
    gaps = {
        key: [
            max(100 * abs(loss / best - 1), MIN_GAP_PERCENT) if best and loss is not None else None
            for loss, best in zip(series.loss_kw, best_kw, strict=False)
        ]
        for key, series in day.controllers.items()
        if key != CENTRAL
    }
    traces = [
        day.controller_curve(key, gap, "%{y:.3~g} %") for key, gap in gaps.items() if any(gap)
    ]
    if not traces:
        return Panel(title, "There is no central optimum with a loss to compare with.")
    caption = f"Each loss against the central optimum's, down to {MIN_GAP_PERCENT:.5f} %."
    frame = day.frame(style.log_axis("difference, %", traces))
    return Chart(title, caption, traces=traces, layout=frame)


def _effort(day: Day) -> Chart:
    line = {"color": style.AGENTS, "width": 1.3, "shape": "hv"}
    traces = [day.curve("rounds", day.steps.rounds, line, "%{y:,} rounds")]
    if any(day.steps.late):
        rounds = [
            count if late else None
            for count, late in zip(day.steps.rounds, day.steps.late, strict=True)
        ]
        marks = {"mode": "markers", "marker": {"color": style.LIMIT, "size": 5}}
        traces.append(day.curve("late", rounds, {}, "cut short after %{y:,} rounds") | marks)
    caption = "A step is late if the next one comes before the agents have decided."
    frame = day.frame(axis("rounds", rangemode="tozero"))
    return Chart("Rounds per step", caption, traces=traces, layout=frame)
