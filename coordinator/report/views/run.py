"""The pages of `varmesh run`."""

from collections.abc import Sequence

from coordinator.config.problem import Problem
from coordinator.report import style
from coordinator.report.page import Banner, Page, Panel, Plotly, Table, Tile, Tone
from coordinator.report.style import amount, per_unit
from coordinator.report.views import experiment, network, shared
from coordinator.report.views.convergence import convergence_chart
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.report.views.tiles import grid_tiles
from coordinator.results.grid import GridState
from coordinator.results.outcome import Run
from coordinator.results.result import FaultCounts, HistoryRow, Result
from coordinator.results.track import NONE, Snapshot
from coordinator.runtime.changes import LiveChanges
from coordinator.runtime.progress import Progress
from protocol.control import Status
from scenarios.errors import counted

MAX_LIVE_ROWS = 1000


def run_page(run: Run, live_panels: Sequence[Panel] = ()) -> Page:
    problem, result, states = run.problem, run.result, run.outcome.states
    sketch, algorithm = Sketch(problem.feeder), problem.settings.algorithm
    # Agents that find a problem infeasible before their first round leave no "after".
    if not result.rounds and result.status == Status.INFEASIBLE:
        states = dict(run.outcome.others)
    state = FeederState(
        algorithm=algorithm, states=states, lost_bus=result.lost_bus, links=result.links
    )
    panels = [
        *live_panels,
        *experiment.changes_table(result.live_changes),
        *experiment.changes_chart(result.history, result.live_changes),
        *_stranded(result),
        *_positions(result),
        *shared.feeder_panels(sketch, state),
        convergence_chart(result.history, _allowed_error_kvar(sketch, result), result.handover),
        _comparison(sketch, state),
        *network.link_panels(result.links),
        *experiment.exchange_chart(problem.feeder, run.exchange),
        shared.settings_table(result.settings),
    ]
    tiles = grid_tiles(sketch, state)
    verdict = _verdict(run, sketch, state.snapshots[state.shown])
    return shared.page(problem, verdict, tiles + _run_tiles(run), panels, result.faults)


class LiveRun:
    def __init__(self, problem: Problem, changes: LiveChanges | None = None) -> None:
        self._changes = changes
        self._problem, self._sketch = problem, Sketch(problem.feeder)
        self._idle = GridState.at(problem.feeder, problem.feeder.idle)
        self._latest: Progress | None = None
        self._rows: list[HistoryRow] = []
        self._faults: list[tuple[float, FaultCounts]] = [(0.0, FaultCounts())]

    def add(self, news: Progress) -> None:
        self._latest = news
        # A restart counts its rounds anew.
        rows = [row for row in self._rows if row.round < news.round]
        if news.round:
            residuals = (news.primal_residual, news.dual_residual)
            rows.append(HistoryRow(news.round, None, *residuals, None, None, None, news.clock_s))
        self._rows = rows[::2] if len(rows) > MAX_LIVE_ROWS else rows
        # Agents report in batches, and the pauses between those are no pauses in the faults.
        if news.faults != self._faults[-1][1]:
            earlier = self._faults[::2] if len(self._faults) > MAX_LIVE_ROWS else self._faults
            self._faults = [*earlier, (news.clock_s, news.faults)]

    def page(self) -> Page:
        problem, sketch, news = self._problem, self._sketch, self._latest
        feeder, algorithm = problem.feeder, problem.settings.algorithm
        states = {NONE: self._idle}
        if news and news.started and news.setpoints:
            states[algorithm] = GridState(feeder, news.setpoints, news.flow)
            verdict = Banner("busy", "Solving", "These are the latest setpoints, not yet checked.")
            agents = shared.agent_cells(feeder, news.agent_states, news.agent_rounds)
        else:
            verdict = Banner(
                "busy", "Starting", f"Waiting for {counted(len(feeder.mesh), 'agent')}."
            )
            agents = shared.agent_cells(feeder, ["starting"] * len(feeder))
        state = FeederState(algorithm=algorithm, states=states, links=news.links if news else ())
        tiles = grid_tiles(sketch, state)
        if news:
            tiles.append(Tile("Round", f"{news.round:,}", f"after {news.elapsed_s:,.0f} s"))
        panels = [
            *experiment.control_panels(self._changes),
            *experiment.changes_chart(self._rows, self._changes.made if self._changes else ()),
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


def _verdict(run: Run, sketch: Sketch, after: Snapshot) -> Banner:
    result, settings = run.result, run.problem.settings
    optimises = settings.algorithm_class.optimises
    outside = len(sketch.outside_ids(after.v_pu))
    overloaded = len(sketch.overloaded_ids(after))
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
    # A result that passes in its own model is still no good news if the exact flow disagrees.
    if after.v_pu is None:
        headline += ", but the voltage collapses" if tone == "good" else "; the voltage collapses"
        tone = "bad"
    elif tone == "good" and (count := outside or overloaded):
        noun, flaw = ("bus", "outside the limits") if outside else ("line", "overloaded")
        tone = "warn"
        headline += f", but {counted(count, noun)} {'is' if count == 1 else 'are'} {flaw}"
    met = {"optimum": result.verified} if optimises and result.status != Status.INFEASIBLE else {}
    met["limits"] = bool(result.limits_held)
    met |= {} if result.max_loading_percent is None else {"ratings": not overloaded}
    checks = shared.checks(run.problem, **{name: None if x else "" for name, x in met.items()})
    return Banner(tone, headline, result.message, result.warnings, result.notes, checks)


def _run_tiles(run: Run) -> list[Tile]:
    result, optimises = run.result, run.problem.settings.algorithm_class.optimises
    if not result.rounds:
        return []
    seconds, check = result.seconds, result.check
    messages = counted(result.messages, "message")
    if result.cost and result.cost.stopping.messages:
        messages += f", {result.cost.stopping.messages:,} of them to test"
    tiles = [Tile("Rounds", f"{result.rounds:,}", messages)]
    took = Tile("Time", f"{seconds.solve:.2f} s", f"and {seconds.startup:.1f} s to start")
    if seconds.virtual:
        took = Tile("Virtual time", f"{seconds.virtual:.3g} s", f"{seconds.solve:.1f} s real")
    tiles.append(took)
    if check and check.opendss:
        agreement = f"voltages within {check.opendss.max_difference_pu:.1g} pu of these"
        tiles.append(Tile("Loss in OpenDSS", amount(check.opendss.loss_kw, "kW"), agreement))
    if optimises and check and not check.bounds_setpoints:
        # Several setpoints can be as good, so the check judges the objective alone.
        if check.loss_error is not None:
            distance = f"{100 * check.loss_error:.2g}"
            tiles.append(Tile("Objective, % off", distance, "the central optimum's"))
    elif optimises and check and check.inverter_error_kvar is not None:
        error_kvar, allowed_kvar = check.inverter_error_kvar, check.tolerance_kvar
        tone: Tone = "good" if error_kvar <= allowed_kvar else "bad"
        detail = f"mean; {allowed_kvar:.2g} allowed"
        tiles.append(Tile("Setpoint error, kvar", f"{error_kvar:.2g}", detail, tone))
    return tiles


def _allowed_error_kvar(sketch: Sketch, result: Result) -> float | None:
    """The tolerance, which bounds a mean over inverters, as a bound on D, a mean over buses."""
    if not (result.check and result.check.bounds_setpoints and sketch.inverter_ids):
        return None
    return result.check.tolerance_kvar * len(sketch.inverter_ids) / len(sketch.fed_ids)


def _comparison(sketch: Sketch, state: FeederState) -> Table:
    points = {key: each.point for key, each in state.states.items()}
    rows = {
        key: {
            "loss, kW": "collapse" if point.loss_kw is None else amount(point.loss_kw),
            "change": style.change_from(point.loss_kw, points[NONE].loss_kw),
            "lowest, pu": per_unit(point.v_min_pu),
            "highest, pu": per_unit(point.v_max_pu),
            "buses outside": f"{len(sketch.outside_ids(shot.v_pu)):,}" if shot.v_pu else "–",
        }
        for (key, point), shot in zip(points.items(), state.snapshots.values(), strict=True)
    }
    figures = [(point.max_loading_percent, point.curtailed_kw) for point in points.values()]
    caption = "Exact power flow at each controller's setpoints."
    return shared.comparison_table("Comparison", caption, rows, figures, "kW", state.algorithm)


def _positions(result: Result) -> list[Panel]:
    rows: list[tuple[str, ...]] = [
        (each.name, kind, each.bus, str(each.given_position), str(each.position))
        for kind, own in (("tap", result.taps), ("capacitor", result.capacitors))
        for each in own
    ]
    caption = "The baselines keep the given positions."
    if result.check and (gap := result.check.relaxed_gap) is not None:
        caption += f" Between the steps, {100 * max(gap, 0.0):.2g} % of the loss could be saved."
    header = ("name", "kind", "bus", "given", "chosen")
    table = Table(
        "Taps and capacitors", caption, header=header, rows=rows, text_columns=3, wide=True
    )
    return [table] if rows else []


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
