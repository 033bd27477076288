"""A study's table and plot."""

from collections import defaultdict
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from statistics import median
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from coordinator.experiments.study.grid import Cell
from coordinator.experiments.study.runner import Outcome
from scenarios.files import csv_text, write_atomically

Row = tuple[Cell, Outcome]

PANELS = {"virtual_s": "virtual time (s)", "messages": "messages", "frames": "frames sent"}


def write_study(rows: Sequence[Row], folder: Path) -> None:
    header = (*rows[0][0].varied, "seed", *Outcome._fields)
    table = ((*cell.varied.values(), cell.seed, *outcome) for cell, outcome in rows)
    write_atomically(folder / "study.csv", csv_text(header, table))
    image = BytesIO()
    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):
        _plot(rows).savefig(image, format="png", dpi=110)
    write_atomically(folder / "study.png", image.getvalue())


def _plot(rows: Sequence[Row]) -> Figure:
    """The first varied option runs along the axis, and each combination of the rest is a line."""
    across, *others = rows[0][0].varied
    lines: defaultdict[str, defaultdict[Any, list[Outcome]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for cell, outcome in rows:
        if outcome.verified:
            label = ", ".join(f"{name} {cell.varied[name]}" for name in others)
            value = cell.varied[across]
            lines[label][value if type(value) in (int, float) else str(value)].append(outcome)
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    verified = sum(outcome.verified for _, outcome in rows)
    figure.suptitle(
        f"{Path(rows[0][0].source).name}: cost of a verified answer, median and range over seeds "
        f"({verified} of {len(rows)} runs verified)"
    )
    for axes, (field, title) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        for label, outcomes_at in lines.items():
            # A clean network takes no virtual time and no frames, which a log scale cannot show.
            values_at = {
                x: values
                for x, outcomes in outcomes_at.items()
                if (values := [v for outcome in outcomes if (v := getattr(outcome, field))])
            }
            spread = list(values_at.values())
            (line,) = axes.plot(list(values_at), list(map(median, spread)), "o-", label=label)
            lowest, highest = list(map(min, spread)), list(map(max, spread))
            axes.fill_between(list(values_at), lowest, highest, color=line.get_color(), alpha=0.15)
            if spread:
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter(lambda value, _: f"{value:,g}")
                axes.yaxis.set_minor_formatter(lambda value, _: _minor_label(value))
        axes.set(xlabel=across, ylabel=title)
        axes.grid(alpha=0.3)
    if others and lines:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def _minor_label(value: float) -> str:
    return f"{value:,g}" if f"{value:e}"[0] in "25" else ""
