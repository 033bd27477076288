"""A run's error and residuals, round by round."""

from collections.abc import Sequence

from coordinator.report import style
from coordinator.report.page import Chart, Panel, Plotly
from coordinator.results.result import HandoverResult, HistoryRow


def convergence_chart(
    rows: Sequence[HistoryRow], allowed_kvar: float | None, handover: HandoverResult | None = None
) -> Panel:
    title = "Convergence"
    if not rows:
        return Panel(title, "No rounds have been run.")
    rounds = [row.round for row in rows]
    errors_kvar = style.positive(row.d_kvar for row in rows)
    curves: list[tuple[str, list[float | None], Plotly]] = [
        ("error D, kvar", errors_kvar, {"color": style.AGENTS, "width": 2.4}),
        ("primal residual", style.positive(r.primal_residual for r in rows), {"color": style.SAND}),
        ("dual residual", style.positive(r.dual_residual for r in rows), {"color": style.TEAL}),
    ]
    traces: list[Plotly] = [
        {
            "name": name,
            "x": rounds,
            "y": values,
            "mode": "lines+markers" if len(rows) <= 60 else "lines",
            "line": {"width": 1.3, **line},
            "marker": {"size": 5},
            "hovertemplate": "round %{x:,}<br>%{y:.3~g}",
        }
        for name, values, line in curves
        if any(values)
    ]
    if not traces:
        return Panel(title, "No error or residual above zero has been reported.")
    caption = "Residuals are the largest at any bus."
    if any(errors_kvar):
        caption = f"D is the setpoints' mean distance from the central optimum. {caption}"
        if allowed_kvar:
            ends = {"x": [0, rounds[-1]], "y": [allowed_kvar] * 2, "mode": "lines"}
            dashed = {"color": style.AGENTS, "width": 1, "dash": "dash"}
            traces.append({"name": "D allowed", **ends, "line": dashed, "hoverinfo": "skip"})
    xaxis = style.axis("round", dtick=1 if rounds[-1] < 10 else None, rangemode="tozero")
    frame = style.layout(xaxis, style.log_axis("", traces))
    if handover:
        caption += f" After round {handover.round:,}, in the shade, the sweep took over."
        span = {"x0": handover.round, "x1": rounds[-1], "yref": "paper", "y0": 0, "y1": 1}
        shade = {"fillcolor": style.GRID, "line": {"width": 0}, "layer": "below"}
        frame["shapes"] = [{"type": "rect", **span, **shade}]
    return Chart(title, caption, traces=traces, layout=frame)
