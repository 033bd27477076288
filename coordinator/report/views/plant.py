"""The plant against the agents' model of it, when the two are told apart."""

from coordinator.report import style
from coordinator.report.page import Chart, Panel, Plotly
from coordinator.report.style import axis, label, level
from coordinator.report.views.day_charts import Day, Series, telling_steps
from coordinator.report.views.sketch import Sketch
from coordinator.report.views.voltages import (
    MAX_DOTTED_BUSES,
    along_feeder,
    limit_levels,
    voltage_panel,
)
from coordinator.results.track import Readings, StepSeries

_MEASURED = {"color": style.AGENTS, "width": 1.6}
_MODELLED = {"color": style.SAND, "width": 1.3}


def plant_charts(sketch: Sketch, day: Day) -> list[Panel]:
    series = day.steps

    def curve(name: str, values: Series, line: Plotly, hover: str) -> Plotly:
        buses = [label(series.watched_bus[i] or "") for i in telling_steps(values)]
        return day.curve(name, values, line, f"bus %{{customdata}}: {hover}") | {
            "customdata": buses
        }

    if not any(series.watched_bus):
        return _counts(day, series)
    voltages = Chart(
        "Measured and modelled voltage",
        "As each step began, at the bus that ended furthest past a limit, or else nearest to one. "
        "The model is shown before any correction.",
        traces=[
            curve("modelled", series.modelled_v_pu, _MODELLED, "%{y:.4f} pu"),
            curve("measured", series.measured_v_pu, _MEASURED, "%{y:.4f} pu"),
        ],
        layout=day.frame(axis("voltage, pu"), shapes=limit_levels(sketch)),
    )
    error = Chart(
        "Error of the limits",
        "On the plant, at that bus. Above 0 it is past its limit, and below 0 room is left.",
        traces=[curve(day.algorithm, series.limit_error_pu, _MEASURED, "%{y:+.5f} pu")],
        layout=day.frame(axis("error, pu", exponentformat="none"), shapes=[level(0, style.LIMIT)]),
    )
    return [voltages, error, *_counts(day, series)]


def _counts(day: Day, series: StepSeries) -> list[Panel]:
    traces = [
        day.curve(name, counts, {"color": colour, "shape": "hv"}, "%{y:,}")
        for name, counts, colour in (
            ("meters ignored", series.ignored_meters, style.LIMIT),
            ("inverters on Volt-VAr", series.fallback_inverters, style.VIOLET),
        )
        if any(counts)
    ]
    frame = day.frame(axis("count", rangemode="tozero"), height=240)
    return [Chart("Meters and fallback", traces=traces, layout=frame, wide=True)] if traces else []


def readings_chart(sketch: Sketch, readings: Readings | None, when: str) -> list[Panel]:
    if readings is None:
        return []
    size_px = 5 if len(sketch.buses) <= MAX_DOTTED_BUSES else 3
    dots = {"mode": "markers", "marker": {"color": style.AGENTS, "size": size_px}}
    traces = [
        along_feeder(sketch, "modelled", readings.modelled_v_pu, _MODELLED),
        along_feeder(sketch, "measured", readings.measured_v_pu, _MEASURED) | dots,
    ]
    caption = f"Before the agents decided{when}. A missing or ignored meter has no dot."
    return [voltage_panel(sketch, "Meters along the feeder", caption, traces)]
