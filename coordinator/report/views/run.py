"""The pages of `varmesh run`."""

from collections.abc import Mapping, Sequence

from coordinator.config.problem import Problem
from coordinator.report.page import Chart, Page, Panel, Plotly, Table, Tile, Tone, Verdict
from coordinator.report.views import shared, style
from coordinator.report.views.feeder_charts import setpoint_chart, tree_chart, voltage_chart
from coordinator.report.views.sketch import Sketch
from coordinator.report.views.style import amount, counted, per_unit
from coordinator.results.grid import flow_at
from coordinator.results.history import HistoryRow
from coordinator.results.result import Result
from coordinator.results.track import Snapshot
from coordinator.run import Run
from coordinator.runtime.progress import Progress
from protocol.control import Status
from scenarios.feeder import Feeder

MAX_LIVE_ROWS = 1000
_ENDINGS: dict[Status, tuple[Tone, str]] = {
    Status.ROUND_LIMIT: ("bad", "Stopped at the round limit"),
    Status.INFEASIBLE: ("bad", "Infeasible"),
    Status.DIVERGED: ("bad", "Diverged"),
    Status.AGENT_LOST: ("bad", "An agent was lost"),
    Status.INTERRUPTED: ("warn", "Interrupted"),
}


def run_page(run: Run, agents: Sequence[Panel] = ()) -> Page:
    problem, result, feeder = run.problem, run.result, run.problem.feeder
    sketch, algorithm = Sketch(feeder), problem.settings.algorithm
    before = _snapshot(feeder, [0.0] * len(feeder))
    after = _snapshot(feeder, [bus.q_kvar for bus in result.buses])
    # An infeasible problem may never reach the agents, and then there is no "after".
    decided = bool(result.rounds) or result.status != Status.INFEASIBLE
    local = _snapshot(feeder, [bus.local_setpoint_kvar for bus in sketch.buses])
    snapshots = {"none": before, "local": local} | ({algorithm: after} if decided else {})
    if run.optimum.q_kvar is not None:
        snapshots["central"] = _snapshot(feeder, run.optimum.q_kvar)
    losses_kw = {key: point.loss_kw for key, point in result.comparison.items()}
    losses_kw[algorithm] = result.loss_kw
    coloured = f"Voltage with {style.controller_name(algorithm if decided else 'none')}."
    panels = [
        *agents,
        *_profiles(sketch, snapshots, algorithm),
        _convergence(run.history, _allowed_error_kvar(sketch, result)),
        _comparison(sketch, snapshots, losses_kw, algorithm),
        *_stranded(result),
        tree_chart(sketch, after, coloured if after.v_pu else "", result.lost_bus),
        shared.fault_chart(result.faults, result.links),
        *shared.appendix(result.links, result.settings),
    ]
    tiles = [*_grid_tiles(sketch, after.v_pu, result.loss_kw, losses_kw["none"]), *_run_tiles(run)]
    return Page(feeder.name, _subtitle(problem), _verdict(run, sketch, after), tiles, panels)


class LiveRun:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._sketch = problem, Sketch(problem.feeder)
        idle_kvar = (0.0,) * len(problem.feeder)
        flow = flow_at(problem.feeder, idle_kvar)
        self._before = Snapshot(idle_kvar, tuple(flow.v_pu.tolist()) if flow else None)
        self._uncontrolled_kw = flow.loss_kw if flow else None
        self._latest: Progress | None = None
        self._rows: list[HistoryRow] = []

    def add(self, news: Progress) -> None:
        self._latest = news
        # A restart counts its rounds anew.
        rows = [row for row in self._rows if row.round < news.round]
        if news.round:
            residuals = (news.primal_residual, news.dual_residual)
            rows.append(HistoryRow(news.round, None, *residuals, None, None, None))
        self._rows = rows[::2] if len(rows) > MAX_LIVE_ROWS else rows

    def page(self) -> Page:
        problem, sketch, news = self._problem, self._sketch, self._latest
        feeder, algorithm = problem.feeder, problem.settings.algorithm
        snapshots, now, loss_kw = {"none": self._before}, self._before, self._uncontrolled_kw
        if news and news.started:
            now = Snapshot(news.q_kvar, tuple(news.flow.v_pu.tolist()) if news.flow else None)
            snapshots[algorithm], loss_kw = now, news.flow.loss_kw if news.flow else None
            verdict = Verdict("busy", "Solving", "These are the latest setpoints, not yet checked.")
            agents = shared.agent_cells(feeder, news.agent_states, news.agent_rounds)
        else:
            verdict = Verdict("busy", "Starting", f"Waiting for {counted(len(feeder), 'agent')}.")
            agents = shared.agent_cells(feeder, ["starting"] * len(feeder))
        tiles = _grid_tiles(sketch, now.v_pu, loss_kw, self._uncontrolled_kw)
        if news:
            tiles.append(Tile("Round", f"{news.round:,}", f"after {news.elapsed_s:,.0f} s"))
        panels = [
            agents,
            *_profiles(sketch, snapshots, algorithm),
            _convergence(self._rows, None),
            tree_chart(sketch, now, "Voltage at the latest setpoints."),
        ]
        return Page(feeder.name, _subtitle(problem), verdict, tiles, panels)

    def final_page(self, outcome: Run) -> Page:
        feeder, result = self._problem.feeder, outcome.result
        heard = self._latest.agent_states if self._latest else ["starting"] * len(feeder)
        if result.status == Status.AGENT_LOST:
            states = [
                "agent_lost" if bus.name == result.lost_bus else "fell back" for bus in feeder.buses
            ]
        elif self._latest is None and result.status == Status.INFEASIBLE:
            return run_page(outcome)
        else:
            states = [result.status if s in ("starting", "solving") else s for s in heard]
        return run_page(outcome, [shared.agent_cells(feeder, states)])


def _snapshot(feeder: Feeder, q_kvar: Sequence[float]) -> Snapshot:
    flow = flow_at(feeder, q_kvar)
    return Snapshot(tuple(q_kvar), tuple(flow.v_pu.tolist()) if flow else None)


def _subtitle(problem: Problem) -> str:
    settings = problem.settings
    parts = (settings.algorithm, settings.model, f"{settings.engine} engine")
    return " · ".join((shared.describe_feeder(problem.feeder), *parts))


def _verdict(run: Run, sketch: Sketch, after: Snapshot) -> Verdict:
    result = run.result
    tone: Tone
    if result.status in _ENDINGS:
        tone, headline = _ENDINGS[result.status]
    elif not run.problem.settings.algorithm_class.optimises:
        tone, headline = "good", "Policy applied"
    elif result.verified:
        tone, headline = "good", "Converged and verified"
    else:
        tone, headline = "bad", "Converged, but not verified"
    # A result that passes in its own model is still no good news if the real grid disagrees.
    if after.v_pu is None:
        headline += ", but the voltage collapses" if tone == "good" else "; the voltage collapses"
        tone = "bad"
    elif tone == "good" and (outside := len(sketch.outside_ids(after.v_pu))):
        tone = "warn"
        headline += f", but {counted(outside, 'bus is', 'buses are')} outside the limits"
    return Verdict(tone, headline, result.message, result.warnings, result.notes)


def _grid_tiles(
    sketch: Sketch,
    v_pu: Sequence[float] | None,
    loss_kw: float | None,
    uncontrolled_kw: float | None,
) -> list[Tile]:
    if v_pu is None:
        return [Tile("Voltage", "collapse", "the power flow has no solution", "bad")]
    change = f"{shared.change_from(loss_kw, uncontrolled_kw)} against no control"
    tiles = [Tile("Loss", amount(loss_kw, "kW"), change if uncontrolled_kw else "")]
    for title, pick, outside, side in (
        ("Lowest voltage", min, sketch.below_ids(v_pu), "below"),
        ("Highest voltage", max, sketch.above_ids(v_pu), "above"),
    ):
        bus_id = pick(range(len(v_pu)), key=v_pu.__getitem__)
        detail = f"at bus {sketch.buses[bus_id].name}"
        if outside:
            detail += f"; {len(outside):,} {side} the limit"
        tiles.append(Tile(title, f"{v_pu[bus_id]:.4f} pu", detail, "bad" if outside else "good"))
    return tiles


def _run_tiles(run: Run) -> list[Tile]:
    result, optimises = run.result, run.problem.settings.algorithm_class.optimises
    if not result.rounds:
        return []
    seconds, check = result.seconds, result.check
    tiles = [Tile("Rounds", f"{result.rounds:,}", counted(result.messages, "message"))]
    if seconds.virtual:
        tiles.append(
            Tile("Virtual time", f"{seconds.virtual:.3g} s", f"{seconds.solve:.1f} s real")
        )
    else:
        tiles.append(
            Tile("Time", f"{seconds.solve:.2f} s", f"and {seconds.startup:.1f} s to start")
        )
    if optimises and check and check.inverter_error_kvar is not None:
        error_kvar, allowed_kvar = check.inverter_error_kvar, check.tolerance_kvar
        tone: Tone = "good" if error_kvar <= allowed_kvar else "bad"
        detail = f"mean; {allowed_kvar:.2g} allowed"
        tiles.append(Tile("Setpoint error, kvar", f"{error_kvar:.2g}", detail, tone))
    return tiles


def _profiles(sketch: Sketch, snapshots: Mapping[str, Snapshot], algorithm: str) -> list[Panel]:
    headroom_kvar = [bus.headroom_kvar for bus in sketch.buses]
    return [
        voltage_chart(sketch, snapshots, algorithm),
        setpoint_chart(sketch, snapshots, algorithm, headroom_kvar),
    ]


def _allowed_error_kvar(sketch: Sketch, result: Result) -> float | None:
    """The tolerance, which bounds a mean over inverters, as a bound on D, a mean over buses."""
    if not (result.check and sketch.inverter_ids):
        return None
    return result.check.tolerance_kvar * len(sketch.inverter_ids) / len(sketch.fed_ids)


def _convergence(rows: Sequence[HistoryRow], allowed_kvar: float | None) -> Panel:
    title = "Convergence"
    if not rows:
        return Panel(title, "No rounds have been run.")
    rounds = [row.round for row in rows]
    errors_kvar = style.positive(row.d_kvar for row in rows)
    curves: list[tuple[str, list[float | None], Plotly]] = [
        ("setpoint error D, kvar", errors_kvar, {"color": style.AGENTS, "width": 2.4}),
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
        caption = f"D is the mean distance from the central optimum. {caption}"
        if allowed_kvar:
            ends = {"x": [0, rounds[-1]], "y": [allowed_kvar] * 2, "mode": "lines"}
            dashed = {"color": style.AGENTS, "width": 1, "dash": "dash"}
            traces.append({"name": "D allowed", **ends, "line": dashed, "hoverinfo": "skip"})
    xaxis = style.axis("round", dtick=1 if rounds[-1] < 10 else None, rangemode="tozero")
    frame = style.layout(xaxis, style.log_axis("", traces))
    return Chart(title, caption, traces=traces, layout=frame)


def _comparison(
    sketch: Sketch,
    snapshots: Mapping[str, Snapshot],
    losses_kw: Mapping[str, float | None],
    algorithm: str,
) -> Table:
    def row(key: str, v_pu: Sequence[float] | None) -> tuple[str, ...]:
        if v_pu is None:
            return (style.controller_name(key), "collapse", *"––––")
        return (
            style.controller_name(key),
            amount(losses_kw[key]),
            shared.change_from(losses_kw[key], losses_kw["none"]),
            per_unit(min(v_pu)),
            per_unit(max(v_pu)),
            f"{len(sketch.outside_ids(v_pu)):,}",
        )

    return Table(
        "Comparison",
        "Exact power flow at each controller's setpoints.",
        header=("", "loss, kW", "change", "lowest, pu", "highest, pu", "buses outside"),
        rows=[row(key, snapshot.v_pu) for key, snapshot in snapshots.items()],
        marked_row=list(snapshots).index(algorithm) if algorithm in snapshots else None,
    )


def _stranded(result: Result) -> list[Panel]:
    if not result.infeasibility:
        return []
    rows: list[tuple[str, ...]] = [
        (bus.bus, bus.side, *map(per_unit, (bus.limit_pu, bus.best_v_pu, bus.compromise_v_pu)))
        for bus in result.infeasibility.buses
    ]
    caption = (
        "Best: if every inverter served this limit alone. "
        "Compromise: at the setpoints that break all limits least."
    )
    header = ("bus", "side", "limit, pu", "best, pu", "compromise, pu")
    title = "Limits that cannot be met"
    return [Table(title, caption, header=header, rows=rows, text_columns=2, wide=True)]
