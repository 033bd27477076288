"""The figures as PNG, and their points as CSV."""

from collections.abc import Sequence
from io import BytesIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from coordinator.experiments.paper.convergence import CLOSE_KVAR
from coordinator.experiments.paper.experiments import CostCurve, ErrorCurve, Experiment
from scenarios.files import csv_text

D_RANGE_KVAR = (1e-6, 10.0)
MOST_POINTS = 2000
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#56B4E9", "#009E73", "#E69F00", "#CC79A7", "#D55E00", "#000000")
COST_COLOURS = (COLOURS[6], COLOURS[0], COLOURS[5])


def convergence_png(experiment: Experiment, curves: Sequence[ErrorCurve]) -> bytes:
    """A panel for each step with a line for each case, or the reverse if that takes fewer."""
    cases, steps = experiment.cases, experiment.steps
    count = min(len(cases), len(steps))
    figure = Figure(figsize=(4.5 + 3.0 * count, 4.2), layout="constrained")
    figure.suptitle(experiment.title)
    (panels,) = figure.subplots(1, count, sharey=True, squeeze=False)
    for case, step, d_kvar in curves:
        title, label = experiment.describe(step), f"case {case}"
        if len(steps) <= len(cases):
            axes, colour = panels[steps.index(step)], COLOURS[case - 1]
        else:
            axes, colour = panels[cases.index(case)], COLOURS[steps.index(step)]
            title, label = label, title
        axes.set_title(title, fontsize="medium")
        kept = _thinned(len(d_kvar))
        axes.plot(kept + 1, d_kvar[kept], color=colour, label=label, linewidth=1.3)
    for axes in panels:
        _frame(axes, "round")
        axes.set_xlim(1, experiment.rounds)
    return _png(figure)


def cost_png(curves: Sequence[CostCurve]) -> bytes:
    cases = list(dict.fromkeys(curve.case for curve in curves))
    figure = Figure(figsize=(2.0 + 3.0 * len(cases), 6.4), layout="constrained")
    figure.suptitle("What an answer costs. A dot marks where the agents stop by themselves.")
    grid = figure.subplots(2, len(cases), sharex="row", sharey=True, squeeze=False)
    for case, column in zip(cases, grid.T, strict=True):
        column[0].set_title(f"case {case}", fontsize="medium")
        own = [curve for curve in curves if curve.case == case]
        for axes, cost in zip(column, ("messages", "hops"), strict=True):
            for curve, colour in zip(own, COST_COLOURS, strict=True):
                kept = _thinned(len(curve.d_kvar))
                x, d_kvar = getattr(curve, cost)[kept], curve.d_kvar[kept]
                axes.step(x, d_kvar, where="post", color=colour, label=curve.algorithm, lw=1.3)
                if curve is not own[0]:
                    end_kvar = max(d_kvar[-1], D_RANGE_KVAR[0])
                    axes.plot(x[-1], end_kvar, "o", color=colour, clip_on=False)
            _frame(axes, cost)
    return _png(figure)


def convergence_csv(curves: Sequence[ErrorCurve]) -> str:
    rows = (
        (case, step, index + 1, f"{d_kvar[index]:.6g}")
        for case, step, d_kvar in curves
        for index in _thinned(len(d_kvar)).tolist()
    )
    return csv_text(("case", "step", "round", "d_kvar"), rows)


def cost_csv(curves: Sequence[CostCurve]) -> str:
    rows = (
        (case, algorithm, int(messages[index]), int(hops[index]), f"{d_kvar[index]:.6g}")
        for case, algorithm, messages, hops, d_kvar in curves
        for index in _thinned(len(d_kvar))
    )
    return csv_text(CostCurve._fields, rows)


def _thinned(count: int) -> NDArray[np.intp]:
    """Indices that lie evenly on a logarithmic axis, with the first and the last."""
    return np.unique(np.geomspace(1, count, MOST_POINTS).round().astype(np.intp)) - 1


def _frame(axes: Axes, x_label: str) -> None:
    axes.set(xscale="log", yscale="log", xlabel=x_label, ylim=D_RANGE_KVAR)
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("mean setpoint error D (kvar)")
    axes.axhline(CLOSE_KVAR, color="grey", linestyle=":", linewidth=1.0)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _png(figure: Figure) -> bytes:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside right center", frameon=False)
    image = BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()
