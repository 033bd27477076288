"""The pages of `varmesh run`."""

from collections.abc import Mapping, Sequence

from coordinator.config.problem import Problem
from coordinator.report.page import Banner, Page, Panel, Plotly, Table, Tile, Tone
from coordinator.report.views import network, shared, style
from coordinator.report.views.convergence import convergence_chart
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.report.views.style import amount, counted, per_unit
from coordinator.results.grid import flow_at
from coordinator.results.result import FaultCounts, HistoryRow, Result
from coordinator.results.run import Run
from coordinator.results.track import Snapshot
from coordinator.runtime.progress import Progress
from protocol.control import Status
from scenarios.feeder import Feeder

MAX_LIVE_ROWS = 1000


def run_page(run: Run, live_panels: Sequence[Panel] = ()) -> Page:
    problem, result, feeder = run.problem, run.result, run.problem.feeder
    sketch, algorithm = Sketch(feeder), problem.settings.algorithm
    before = _snapshot(feeder, [0.0] * len(feeder))
    after = _snapshot(feeder, run.setpoints[0])
    # An infeasible problem may never reach the agents, and then there is no "after".
    decided = bool(result.rounds) or result.status != Status.INFEASIBLE
    local = _snapshot(feeder, feeder.local_kvar)
    snapshots = {"none": before, "local": local} | ({algorithm: after} if decided else {})
    if run.optimum.q_kvar is not None:
        snapshots["central"] = _snapshot(feeder, run.optimum.q_kvar)
    losses_kw = {key: point.loss_kw for key, point in result.comparison.items()}
    losses_kw[algorithm] = result.loss_kw
    headroom_kvar = [bus.headroom_kvar for bus in sketch.buses]
    state = FeederState(algorithm, snapshots, headroom_kvar, "", result.lost_bus, result.links)
    panels = [
        *live_panels,
        *_stranded(result),
        *shared.feeder_panels(sketch, state),
        convergence_chart(run.history, _allowed_error_kvar(sketch, result), result.handover),
        _comparison(sketch, snapshots, losses_kw, algorithm),
        *network.link_panels(result.links),
        shared.settings_table(result.settings),
    ]
    tiles = shared.grid_tiles(sketch, after.v_pu, result.loss_kw, losses_kw["none"])
    verdict = _verdict(run, sketch, after)
    return shared.page(problem, verdict, tiles + _run_tiles(run), panels, result.faults)


class LiveRun:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._sketch = problem, Sketch(problem.feeder)
        idle_kvar = (0.0,) * len(problem.feeder)
        flow = flow_at(problem.feeder, idle_kvar)
        self._before = Snapshot(idle_kvar, tuple(flow.v_pu.tolist()) if flow else None)
        self._uncontrolled_kw = flow.loss_kw if flow else None
        self._latest: Progress | None = None
        self._rows: list[HistoryRow] = []
        self._faults: list[tuple[float, FaultCounts]] = [(0.0, FaultCounts())]

    def add(self, news: Progress) -> None:
        self._latest = news
        # A restart counts its rounds anew.
        rows = [row for row in self._rows if row.round < news.round]
        if news.round:
            residuals = (news.primal_residual, news.dual_residual)
            rows.append(HistoryRow(news.round, None, *residuals, None, None, None, news.elapsed_s))
        self._rows = rows[::2] if len(rows) > MAX_LIVE_ROWS else rows
        # Agents report in batches, and the pauses between those are no pauses in the faults.
        if news.faults != self._faults[-1][1]:
            earlier = self._faults[::2] if len(self._faults) > MAX_LIVE_ROWS else self._faults
            self._faults = [*earlier, (news.clock_s, news.faults)]

    def page(self) -> Page:
        problem, sketch, news = self._problem, self._sketch, self._latest
        feeder, algorithm = problem.feeder, problem.settings.algorithm
        snapshots, now, loss_kw = {"none": self._before}, self._before, self._uncontrolled_kw
        if news and news.started:
            now = Snapshot(news.q_kvar, tuple(news.flow.v_pu.tolist()) if news.flow else None)
            snapshots[algorithm], loss_kw = now, news.flow.loss_kw if news.flow else None
            verdict = Banner("busy", "Solving", "These are the latest setpoints, not yet checked.")
            agents = shared.agent_cells(feeder, news.agent_states, news.agent_rounds)
        else:
            verdict = Banner("busy", "Starting", f"Waiting for {counted(len(feeder), 'agent')}.")
            agents = shared.agent_cells(feeder, ["starting"] * len(feeder))
        tiles = shared.grid_tiles(sketch, now.v_pu, loss_kw, self._uncontrolled_kw)
        if news:
            tiles.append(Tile("Round", f"{news.round:,}", f"after {news.elapsed_s:,.0f} s"))
        headroom_kvar = [bus.headroom_kvar for bus in sketch.buses]
        state = FeederState(algorithm, snapshots, headroom_kvar, links=news.links if news else ())
        panels = [
            agents,
            *self._faults_over_time(),
            *shared.feeder_panels(sketch, state),
            convergence_chart(self._rows, None),
        ]
        return shared.page(problem, verdict, tiles, panels, self._faults[-1][1])

    def final_page(self, ending: Run) -> Page:
        feeder, result = self._problem.feeder, ending.result
        heard = self._latest.agent_states if self._latest else ["starting"] * len(feeder)
        if result.status == Status.AGENT_LOST:
            states = [
                "agent_lost" if bus.name == result.lost_bus else "fell back" for bus in feeder.buses
            ]
        elif self._latest is None and result.status == Status.INFEASIBLE:
            return run_page(ending)
        else:
            states = [result.status if s in ("starting", "solving") else s for s in heard]
        return run_page(ending, [shared.agent_cells(feeder, states), *self._faults_over_time()])

    def _faults_over_time(self) -> list[Panel]:
        times_s, counts = zip(*self._faults, strict=True)

        def draw(name: str, values: list[int], line: Plotly, hover: str) -> Plotly:
            curve = {"x": style.plotted(times_s), "y": values, "mode": "lines", "line": line}
            return {"name": name, **curve, "hovertemplate": f"%{{x:.4~r}} s<br>{hover}"}

        clock = "virtual time" if self._problem.settings.engine == "sim" else "time"
        return network.faults_over_time(counts, draw, style.axis(f"{clock}, s"))


def _snapshot(feeder: Feeder, q_kvar: Sequence[float]) -> Snapshot:
    flow = flow_at(feeder, q_kvar)
    return Snapshot(tuple(q_kvar), tuple(flow.v_pu.tolist()) if flow else None)


def _verdict(run: Run, sketch: Sketch, after: Snapshot) -> Banner:
    result, settings = run.result, run.problem.settings
    optimises = settings.algorithm_class.optimises
    outside = len(sketch.outside_ids(after.v_pu)) if after.v_pu else 0
    tone: Tone
    if result.status in shared.ENDINGS:
        tone, headline = shared.ENDINGS[result.status]
    elif not optimises:
        tone, headline = "good", "Policy applied"
    elif result.verified:
        tone, headline = "good", "Converged and verified"
        if result.polished:
            headline = "Finished by the sweep and verified"
    else:
        tone, headline = "bad", "Converged, but not verified"
    # A result that passes in its own model is still no good news if the real grid disagrees.
    if after.v_pu is None:
        headline += ", but the voltage collapses" if tone == "good" else "; the voltage collapses"
        tone = "bad"
    elif tone == "good" and outside:
        tone = "warn"
        headline += f", but {counted(outside, 'bus is', 'buses are')} outside the limits"
    checks = [shared.limits_check(bool(result.limits_held))]
    if optimises and result.status != Status.INFEASIBLE:
        checks.insert(0, shared.optimum_check(settings, result.verified))
    return Banner(tone, headline, result.message, result.warnings, result.notes, tuple(checks))


def _run_tiles(run: Run) -> list[Tile]:
    result, optimises = run.result, run.problem.settings.algorithm_class.optimises
    if not result.rounds:
        return []
    seconds, check = result.seconds, result.check
    messages = counted(result.messages, "message")
    if result.cost and result.cost.stopping.messages:
        messages += f", {result.cost.stopping.messages:,} of them to test"
    tiles = [Tile("Rounds", f"{result.rounds:,}", messages)]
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


def _allowed_error_kvar(sketch: Sketch, result: Result) -> float | None:
    """The tolerance, which bounds a mean over inverters, as a bound on D, a mean over buses."""
    if not (result.check and sketch.inverter_ids):
        return None
    return result.check.tolerance_kvar * len(sketch.inverter_ids) / len(sketch.fed_ids)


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
            style.change_from(losses_kw[key], losses_kw["none"]),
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
