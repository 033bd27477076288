"""A study's two pictures."""

from collections.abc import Callable, Sequence
from io import BytesIO
from statistics import median
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from coordinator.experiments.study.result import Row, StudyResult, all_online, grouped, value_text
from protocol.control import Status

# Each panel's column and title, and the part of it that is drawn dashed.
BYTES = ("bytes", "bytes sent", "payload_bytes", "dashed: payload")
COSTS = (
    ("virtual_s", "virtual time (s)", "to_tolerance_s", "dashed: until within the tolerance"),
    ("messages", "messages", "method_messages", "dashed: without the stopping test"),
    ("frames", "frames sent", None, ""),
    BYTES,
)
DAYS = (
    ("loss_kwh", "energy lost (kWh)", "volt_var_loss_kwh", "dashed: Volt-VAr"),
    ("outside_s", "time outside the limits (s)", "volt_var_outside_s", "dashed: Volt-VAr"),
    ("messages", "messages", None, ""),
    BYTES,
)
MAX_COLUMNS = 6
MAX_LEGEND_ENTRIES = 16
MAX_LABEL_CHARS = 48
# Below this share of the largest error lies only the solvers' rounding.
ERROR_RANGE = 1e-7
# An option whose values span this factor gets a logarithmic axis.
WIDE_SPAN = 50
BAND_POINTS = 400
# A dollar sign in a name is no formula. Publishers want TrueType fonts in a PDF.
_STYLE: Any = {
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "varmesh",
}
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def pictures(
    study: StudyResult, draw: Callable[[StudyResult], Figure], formats: Sequence[str]
) -> dict[str, bytes]:
    """One of the two figures in each of these formats. The same study gives the same bytes."""
    made = {}
    with rc_context(_STYLE):
        figure = draw(study)
        for suffix in formats:
            image = BytesIO()
            figure.savefig(image, format=suffix, dpi=100, metadata=_UNDATED.get(suffix))
            figure.set_layout_engine("none")  # it is laid out now, which takes most of the time
            made[suffix] = image.getvalue()
    return made


def cost_figure(study: StudyResult) -> Figure:
    """The first varied option runs along the axis, and each combination of the rest is a line."""
    across, *others = study.varied
    numeric = all(type(row[across]) in (int, float) for row in study.rows)
    rows = sorted(study.rows, key=lambda row: row[across]) if numeric else study.rows

    def place(row: Row) -> Any:
        return row[across] if numeric else _short(value_text(row[across]))

    figure = Figure(figsize=(11, 7.6), layout="constrained")
    verified = sum(row["verified"] for row in rows)
    # A day is measured on the plant, so it counts whether or not each of its steps verified.
    is_day = DAYS[0][0] in rows[0]

    def has_fixed_rounds(row: Row) -> bool:
        stop = row.get("stop", study.settings["options"].get("stop"))
        return bool(stop == "never" and row["status"] == Status.ROUND_LIMIT)

    def counts(row: Row) -> bool:
        return is_day or row["verified"] or has_fixed_rounds(row)

    crosses = "" if all(map(counts, rows)) else "; × marks the others"
    what = (
        "cost of --max-rounds" if any(map(has_fixed_rounds, rows)) else "cost of a verified answer"
    )
    what = "each day" if is_day else what
    checked = f" ({verified} of {len(rows)} runs verified{crosses})"
    checked = "" if all_online(rows) or all(map(has_fixed_rounds, rows)) else checked
    figure.suptitle(f"{_short(study.feeder)}: {what}, median and range over seeds{checked}")
    lines = grouped(rows, others)
    for axes, (key, title, part, note) in zip(
        figure.subplots(2, 2).flat, DAYS if is_day else COSTS, strict=True
    ):
        axes.xaxis.update_units([place(row) for row in rows])
        for number, own in enumerate(lines.values()):
            colour = f"C{number}"
            groups = list(grouped(filter(counts, own), [across]).values())
            x, spread = [place(g[0]) for g in groups], [[r[key] or 0 for r in g] for g in groups]
            axes.plot(x, list(map(median, spread)), "o-", color=colour)
            axes.fill_between(
                x, list(map(min, spread)), list(map(max, spread)), color=colour, alpha=0.15
            )
            if part:
                parts = [median(np.nan if r[part] is None else r[part] for r in g) for g in groups]
                axes.plot(x, parts, ".--", color=colour, linewidth=1)
            failed = [row for row in own if not counts(row)]
            axes.plot(list(map(place, failed)), [r[key] or 0 for r in failed], "x", color=colour)
        if not is_day or key in ("messages", "bytes"):
            _scale_costs(axes)
        if numeric and 0 < WIDE_SPAN * rows[0][across] <= rows[-1][across]:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(_plain)
        axes.set(xlabel=across, ylabel=title)
        axes.set_title(note, fontsize="small")
        axes.grid(alpha=0.3)
    if others:
        _legend(figure, {_name(others, key): f"C{i}" for i, key in enumerate(lines)})
    return figure


def error_figure(study: StudyResult) -> Figure:
    """The median and range of the seeds for each value of the first option, by the others."""
    across, *others = study.varied
    values, columns = list(grouped(study.rows, [across])), list(grouped(study.rows, others))
    shades = colormaps["viridis"](np.linspace(0.0, 0.85, len(values)))
    colours = {key: tuple(shade) for key, shade in zip(values, shades, strict=True)}
    shown = columns[:MAX_COLUMNS]
    figure = Figure(figsize=(4.5 + 2.8 * len(shown), 6.6), layout="constrained")
    first = f", the first {len(shown)} of {len(columns)} combinations" if shown != columns else ""
    figure.suptitle(
        f"{_short(study.feeder)}: mean setpoint error, median and range over seeds{first}"
    )
    grid = figure.subplots(2, len(shown), sharex="row", sharey=True, squeeze=False)
    points = grouped((point for point in study.history if point["d_kvar"] > 0), others)
    for column, (by_round, by_time) in zip(shown, grid.T, strict=True):
        by_round.set_title(_name(others, column), fontsize="medium")
        for value, own in grouped(points.get(column, ()), [across]).items():
            curves = list(grouped(own, ["seed"]).values())
            _draw_errors(by_round, curves, "round", colours[value])
            _draw_errors(by_time, curves, "seconds", colours[value])
        for axes, label in ((by_round, "round"), (by_time, "virtual time (s)")):
            axes.set_xlabel(label)
            axes.grid(alpha=0.3)
        if not any(point["seconds"] for point in points.get(column, ())):
            why = "no time passes\nwithout --delay" if column in points else "no error to show"
            by_time.text(0.55, 0.5, why, transform=by_time.transAxes)
    for axes in grid[:, 0]:
        axes.set_ylabel("D (kvar)")
    if points:
        lowest, highest = grid[0, 0].get_ylim()
        grid[0, 0].set_ylim(max(lowest, ERROR_RANGE * highest), highest)
    _legend(figure, {_name([across], key): colour for key, colour in colours.items()})
    return figure


def _draw_errors(axes: Axes, curves: Sequence[Sequence[Row]], key: str, colour: Any) -> None:
    """Between its samples a run keeps its error, as it does before the first and after the last."""
    x = np.unique([point[key] for curve in curves for point in curve])
    x = x[np.unique(np.linspace(0, len(x) - 1, BAND_POINTS).round().astype(int))]
    errors = []
    for curve in curves:
        ordered = sorted(curve, key=lambda point: point[key])
        latest = np.searchsorted([point[key] for point in ordered], x, side="right") - 1
        errors.append(np.array([point["d_kvar"] for point in ordered])[latest.clip(0)])
    axes.plot(x, np.median(errors, axis=0), ".-", color=colour, linewidth=1.2, markevery=[-1])
    axes.fill_between(x, np.min(errors, 0), np.max(errors, 0), color=colour, alpha=0.2, linewidth=0)
    # Rounds differ by decades between algorithms, and time may be zero.
    axes.set(xscale="log" if key == "round" else "linear", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(_plain)
        axis.set_minor_formatter("")


def _scale_costs(axes: Axes) -> None:
    """A clean network takes no time, and a log scale has no place for zero."""
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    if (values == 0).any():
        axes.yaxis.set_major_formatter(_plain)
        return
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(_plain)
    axes.yaxis.set_minor_formatter(lambda y, _: _plain(y) if f"{y:e}"[0] in "25" else "")


def _legend(figure: Figure, colours: dict[str, Any]) -> None:
    shown = list(colours.items())[:MAX_LEGEND_ENTRIES]
    handles = [Line2D([], [], color=colour, label=label) for label, colour in shown]
    title = f"{len(shown)} of {len(colours)}" if len(shown) < len(colours) else None
    figure.legend(handles=handles, title=title, loc="outside right center")


def _name(options: Sequence[str], values: Sequence[str]) -> str:
    pairs = zip(options, values, strict=True)
    return _short(", ".join(x if name == "algorithm" else f"{name} {x}" for name, x in pairs))


def _short(text: str) -> str:
    return text if len(text) <= MAX_LABEL_CHARS else "…" + text[1 - MAX_LABEL_CHARS :]


def _plain(value: float, _: object = None) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:g}"
