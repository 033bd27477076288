"""A study's two pictures."""

from collections.abc import Sequence
from io import BytesIO
from statistics import median
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from coordinator.experiments.study.result import Row, StudyResult, all_online, grouped, value_text

# Each panel's column and title, and the part of it that is drawn dashed.
COSTS = (
    ("virtual_s", "virtual time (s)", "to_tolerance_s", "dashed: until within the tolerance"),
    ("messages", "messages", "method_messages", "dashed: without the stopping test"),
    ("frames", "frames sent", None, ""),
)
DAYS = (
    ("loss_kwh", "energy lost (kWh)", "volt_var_loss_kwh", "dashed: Volt-VAr"),
    ("outside_s", "time outside the limits (s)", "volt_var_outside_s", "dashed: Volt-VAr"),
    ("messages", "messages", None, ""),
)
MAX_COLUMNS = 6
MAX_LEGEND_ENTRIES = 16
MAX_LABEL_CHARS = 48
# Below this share of the largest error lies only the solvers' rounding.
ERROR_RANGE = 1e-7


def pictures(study: StudyResult, names: Sequence[str]) -> dict[str, bytes]:
    """The costs and, if there is a second name, the errors, as PNG files of these names."""
    made = {}
    # A dollar sign in a name is no formula.
    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):
        for name, draw in zip(names, (cost_figure, error_figure), strict=False):
            image = BytesIO()
            draw(study).savefig(image, format="png", dpi=100)
            made[name] = image.getvalue()
    return made


def cost_figure(study: StudyResult) -> Figure:
    """The first varied option runs along the axis, and each combination of the rest is a line."""
    across, *others = study.varied
    numeric = all(type(row[across]) in (int, float) for row in study.rows)
    rows = sorted(study.rows, key=lambda row: row[across]) if numeric else study.rows

    def place(row: Row) -> Any:
        return row[across] if numeric else _short(value_text(row[across]))

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    verified = sum(row["verified"] for row in rows)
    crosses = "; × marks the others" if verified < len(rows) else ""
    # A day is measured on the plant, so it counts whether or not each of its steps verified.
    is_day = DAYS[0][0] in rows[0]
    what, crosses = ("each day", "") if is_day else ("cost of a verified answer", crosses)
    checked = "" if all_online(rows) else f" ({verified} of {len(rows)} runs verified{crosses})"
    figure.suptitle(f"{_short(study.feeder)}: {what}, median and range over seeds{checked}")
    lines = grouped(rows, others)
    for axes, (key, title, part, note) in zip(
        figure.subplots(1, 3), DAYS if is_day else COSTS, strict=True
    ):
        axes.xaxis.update_units([place(row) for row in rows])
        for number, own in enumerate(lines.values()):
            colour = f"C{number}"
            groups = list(
                grouped((row for row in own if is_day or row["verified"]), [across]).values()
            )
            x, spread = [place(g[0]) for g in groups], [[r[key] or 0 for r in g] for g in groups]
            axes.plot(x, list(map(median, spread)), "o-", color=colour)
            axes.fill_between(
                x, list(map(min, spread)), list(map(max, spread)), color=colour, alpha=0.15
            )
            if part:
                parts = [median(np.nan if r[part] is None else r[part] for r in g) for g in groups]
                axes.plot(x, parts, ".--", color=colour, linewidth=1)
            failed = [row for row in own if not (is_day or row["verified"])]
            axes.plot(list(map(place, failed)), [r[key] or 0 for r in failed], "x", color=colour)
        if not is_day:
            _scale_costs(axes)
        axes.set(xlabel=across, ylabel=title)
        axes.set_title(note, fontsize="small")
        axes.grid(alpha=0.3)
    if others:
        _legend(figure, {_name(others, key): f"C{i}" for i, key in enumerate(lines)})
    return figure


def error_figure(study: StudyResult) -> Figure:
    """A curve for each run, coloured by the first varied option, in a column for the rest."""
    across, *others = study.varied
    values, columns = list(grouped(study.rows, [across])), list(grouped(study.rows, others))
    shades = colormaps["viridis"](np.linspace(0.0, 0.85, len(values)))
    colours = {key: tuple(shade) for key, shade in zip(values, shades, strict=True)}
    shown = columns[:MAX_COLUMNS]
    figure = Figure(figsize=(4.5 + 2.8 * len(shown), 6.6), layout="constrained")
    first = f", the first {len(shown)} of {len(columns)} combinations" if shown != columns else ""
    figure.suptitle(f"{_short(study.feeder)}: mean setpoint error of each run{first}")
    grid = figure.subplots(2, len(shown), sharex="row", sharey=True, squeeze=False)
    points = grouped((point for point in study.history if point["d_kvar"] > 0), others)
    for column, (by_round, by_time) in zip(shown, grid.T, strict=True):
        by_round.set_title(_name(others, column), fontsize="medium")
        for (value, _), curve in grouped(points.get(column, ()), [across, "seed"]).items():
            _draw_errors(by_round, curve, "round", colours[value,])
            _draw_errors(by_time, curve, "seconds", colours[value,])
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


def _draw_errors(axes: Axes, curve: Sequence[Row], key: str, colour: Any) -> None:
    x, y = [point[key] for point in curve], [point["d_kvar"] for point in curve]
    axes.plot(x, y, ".-", color=colour, linewidth=1, markevery=[-1])
    # Rounds differ by decades between algorithms, and time may be zero.
    axes.set(xscale="log" if key == "round" else "linear", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(_plain)
        axis.set_minor_formatter("")


def _scale_costs(axes: Axes) -> None:
    """A clean network takes no time and no frames, and a log scale has no place for zero."""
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
