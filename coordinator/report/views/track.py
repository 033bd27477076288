"""The pages of `varmesh track`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from coordinator.config.problem import Problem
from coordinator.report import style
from coordinator.report.page import Banner, Page, Panel, Table, Tile, Tone
from coordinator.report.style import amount, duration, per_unit
from coordinator.report.views import experiment, network, plant, shared
from coordinator.report.views.day_charts import Day, day_charts, positions_chart
from coordinator.report.views.marks import marks_of
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.report.views.tiles import grid_tiles, loading_tile
from coordinator.report.views.tree_chart import day_map, tree_chart
from coordinator.results.outcome import StepNews, Track
from coordinator.results.result import LIMIT_TOLERANCE_PU, FaultCounts, OperatingPoint
from coordinator.results.steps import Step, series_of
from coordinator.results.track import (
    CENTRAL,
    NONE,
    ControllerResult,
    GridSeries,
    TrackProgress,
    TrackResult,
    shown_names,
)
from coordinator.runtime.changes import LiveChanges
from scenarios.errors import counted


def track_page(track: Track, live_panels: Sequence[Panel] = ()) -> Page:
    problem, result, outcome, voltages_pu, _, exchange = track
    sketch, series, panels = Sketch(problem.feeder), result.series, list(live_panels)
    panels += experiment.changes_table(result.live_changes)
    if result.steps:
        shown_series = {k: x.series for k, x in result.shown_controllers.items()}
        marks = marks_of(problem, series.time_s, result.lost_agents, result.live_changes)
        day = Day(result.algorithm, series, shown_series, marks, problem.settings.is_online)
        panels += [
            _totals(result),
            *day_map(sketch, series.time, voltages_pu),
            *day_charts(sketch, day),
            *plant.plant_charts(sketch, day),
        ]
        panels += positions_chart(day, result.positions)
    state = FeederState(algorithm=result.algorithm)
    if (worst := result.worst_step) and outcome:
        when = f" at {series.time[worst.step]}, the worst step"
        shown = {k: x for k, x in outcome.states.items() if k in result.shown_controllers}
        state = replace(state, states=shown, when=when)
        panels += plant.readings_chart(sketch, worst.readings, when)
    state = replace(state, lost_bus=result.lost_bus, links=result.links)
    panels += shared.feeder_panels(sketch, state) if worst else [tree_chart(sketch, state)]
    panels += [
        *network.link_panels(result.links),
        *experiment.exchange_chart(problem.feeder, exchange),
    ]
    panels.append(shared.settings_table(result.settings))
    verdict, tiles = _verdict(result, problem), _tiles(result, sketch, state)
    return shared.page(problem, verdict, tiles, panels, result.faults, result.profile)


class LiveTrack:
    def __init__(self, problem: Problem, changes: LiveChanges | None = None) -> None:
        self._changes = changes
        self._problem, self._sketch = problem, Sketch(problem.feeder)
        self._latest: StepNews | None = None
        self._steps: list[tuple[Step, Mapping[str, OperatingPoint], FaultCounts]] = []

    def add(self, news: StepNews) -> None:
        self._steps.append((news.step, news.progress.controllers, news.progress.faults))
        self._latest = news

    def page(self) -> Page:
        problem, sketch, latest = self._problem, self._sketch, self._latest
        controls = experiment.control_panels(self._changes)
        if latest is None:
            verdict = Banner("busy", "Starting", "Waiting for the first step.")
            agents = shared.agent_cells(problem.feeder, ["starting"] * len(problem.feeder))
            drawing = tree_chart(sketch, FeederState(algorithm=problem.settings.algorithm))
            return shared.page(problem, verdict, [], [*controls, agents, drawing], FaultCounts())
        (news, _, outcome), when = latest, f" at {latest.step.time}"
        day, live_panels = self._so_far(news)
        shown = {key: x for key, x in outcome.states.items() if key in day.controllers}
        state = FeederState(algorithm=news.algorithm, states=shown, when=when, links=news.links)
        panels = [
            *controls,
            *live_panels,
            *day_charts(sketch, day),
            *plant.readings_chart(sketch, news.readings, when),
            *shared.feeder_panels(sketch, state),
        ]
        verdict = Banner(
            "busy", "Tracking", f"Step {news.step + 1:,} of {news.planned_steps:,},{when}."
        )
        tiles = [*grid_tiles(sketch, state), _late_tile(news.late_steps, news.step + 1)]
        tiles.append(
            Tile("Periods" if day.is_online else "Rounds", f"{news.rounds:,}", "in this step")
        )
        return shared.page(problem, verdict, tiles, panels, news.faults)

    def final_page(self, ending: Track) -> Page:
        if not self._latest:
            return track_page(ending, [])
        # The last acks and resends go out after the last step.
        self._steps[-1] = *self._steps[-1][:2], ending.result.faults
        return track_page(ending, self._so_far(self._latest.progress)[1])

    def _so_far(self, news: TrackProgress) -> tuple[Day, list[Panel]]:
        """The day up to this step, and the panels of what a result does not keep."""
        steps, points, faults = zip(*self._steps[: news.step + 1], strict=True)
        made = self._changes.made if self._changes else ()
        marks = marks_of(self._problem, [step.time_s for step in steps], news.lost_agents, made)
        is_online = self._problem.settings.is_online
        series = {key: GridSeries.of([each[key] for each in points]) for key in news.controllers}
        shown = {key: series[key] for key in shown_names(series)}
        day = Day(news.algorithm, series_of(steps), shown, marks, is_online)
        agents = shared.agent_cells(self._problem.feeder, news.agent_status)
        return day, [agents, *network.faults_over_time(faults, day.curve, day.time_axis())]


def _verdict(result: TrackResult, problem: Problem) -> Banner:
    tone: Tone
    if result.status in shared.ENDINGS:
        tone, headline = shared.ENDINGS[result.status]
    else:
        own, late = result.controllers[result.algorithm], result.late_steps
        headline = f"Late in {late:,} of {counted(result.steps, 'step')}" if late else "Kept up"
        headline = "Ran on line" if result.period_s and not late else headline
        flaws = []
        if own.collapsed_steps:
            flaws.append(f"the voltage collapses in {counted(own.collapsed_steps, 'step')}")
        elif own.outside_steps:
            flaws.append(f"outside the limits for {duration(own.outside_s)}")
        elif own.overloaded_steps:
            flaws.append(f"a line is overloaded in {counted(own.overloaded_steps, 'step')}")
        if result.exit_code and not (result.verified or late or flaws):
            flaws.append("not verified")
        if flaws:
            headline += f", {'and' if late else 'but'} {flaws[0]}"
        elif result.verified:
            headline += " and verified"
        failed = result.exit_code or own.collapsed_steps
        tone = "bad" if failed else "warn" if late or flaws else "good"
    checks = _checks(result, problem) if result.steps else ()
    return Banner(
        tone, headline, result.message, result.warnings, result.notes, checks, result.finding
    )


def _checks(result: TrackResult, problem: Problem) -> tuple[tuple[Tone, str], ...]:
    own, of_all = result.controllers[result.algorithm], f"of {counted(result.steps, 'step')}"
    optimises = problem.settings.algorithm_class.optimises
    counts = {"optimum": result.steps - result.verified_steps} if optimises else {}
    counts["limits"] = own.outside_steps
    counts |= {} if own.max_loading_percent is None else {"ratings": own.overloaded_steps}
    return shared.checks(
        problem, **{k: f" in {n:,} {of_all}" if n else None for k, n in counts.items()}
    )


def _tiles(result: TrackResult, sketch: Sketch, worst: FeederState) -> list[Tile]:
    if not result.steps:
        return []
    own, uncontrolled = result.controllers[result.algorithm], result.controllers[NONE]
    comparable = uncontrolled.loss_kwh and not (own.collapsed_steps or uncontrolled.collapsed_steps)
    change = f"{style.change_from(own.loss_kwh, uncontrolled.loss_kwh)} against no control"
    return [
        Tile("Energy lost", amount(own.loss_kwh, "kWh"), change if comparable else ""),
        Tile(
            "Outside the limits",
            duration(own.outside_s),
            f"{duration(uncontrolled.outside_s)} with no control",
            "bad" if own.outside_steps else "good",
        ),
        *_voltage_tiles(own, sketch, worst),
        *loading_tile(own.max_loading_percent, own.most_loaded_bus),
        *([Tile("Curtailed", amount(kwh, "kWh"))] if (kwh := round(own.curtailed_kwh, 2)) else []),
        *_effort_tiles(result),
    ]


def _effort_tiles(result: TrackResult) -> list[Tile]:
    messages = counted(result.messages, "message")
    if not result.period_s:
        median = amount(result.median_warm_rounds, "rounds")
        return [
            _late_tile(result.late_steps, result.steps),
            Tile("Median warm step", median, messages),
        ]
    lost = len({each.bus for each in result.lost_agents})
    return [
        Tile("Agents lost", f"{lost:,}", tone="warn" if lost else "good"),
        Tile("Period", duration(result.period_s), messages),
    ]


def _voltage_tiles(own: ControllerResult, sketch: Sketch, worst: FeederState) -> list[Tile]:
    """Where buses have limits of their own, the extremes and the worst step may not tell."""
    buses = [sketch.buses[i] for i in sketch.fed_ids]
    v_pu = worst.own.v_pu if worst.own else None
    tiles = []
    for title, value_pu, sign, limits_pu, outside_ids in (
        ("Lowest voltage", own.v_min_pu, -1, [b.v_min_pu for b in buses], sketch.below_ids),
        ("Highest voltage", own.v_max_pu, 1, [b.v_max_pu for b in buses], sketch.above_ids),
    ):
        if value_pu is None:
            tiles.append(Tile(title, "collapse", tone="bad"))
            continue
        beyond = [sign * (value_pu - limit_pu) > LIMIT_TOLERANCE_PU for limit_pu in limits_pu]
        tone: Tone = "good"
        if own.outside_steps and any(beyond):
            tone = "bad" if all(beyond) or (v_pu and outside_ids(v_pu)) else "plain"
        detail = f"{'above' if sign > 0 else 'below'} the limit" if tone == "bad" else ""
        tiles.append(Tile(title, f"{per_unit(value_pu)} pu", detail, tone))
    return tiles


def _late_tile(late_steps: int, steps: int) -> Tile:
    return Tile("Late steps", f"{late_steps:,}", f"of {steps:,}", "bad" if late_steps else "good")


def _totals(result: TrackResult) -> Table:
    controllers = result.shown_controllers
    idle_kwh = None if controllers[NONE].collapsed_steps else controllers[NONE].loss_kwh
    rows = {
        key: {
            "lost, kWh": amount(each.loss_kwh),
            "change": style.change_from(None if each.collapsed_steps else each.loss_kwh, idle_kwh),
            "bought, kWh": amount(each.bought_kwh),
            "lowest, pu": per_unit(each.v_min_pu),
            "highest, pu": per_unit(each.v_max_pu),
            "time outside": duration(each.outside_s),
            "depth outside, pu": per_unit(each.worst_excess_pu),
            **style.move_cells(each, controllers.values()),
            "effort, kvarh": amount(each.reactive_kvarh),
            "late steps": f"{each.late_steps:,}",
            "messages": f"{each.messages:,}",
        }
        for key, each in controllers.items()
    }
    caption = f"Over {counted(result.steps, 'step')}."
    if result.infeasible_steps and CENTRAL in controllers:
        caption += f" In {result.infeasible_steps:,} of them no setpoints meet the limits."
    if deciding_s := result.outside_while_deciding_s:
        caption += f" Not counted: {duration(deciding_s)} outside while the agents were deciding."
    for key, each in controllers.items():
        if each.collapsed_steps:
            left_out = counted(each.collapsed_steps, "collapsed step")
            caption += f" The energy for {style.controller_name(key)} leaves out {left_out}."
    figures = [(each.max_loading_percent, each.curtailed_kwh) for each in controllers.values()]
    return shared.comparison_table("Controllers", caption, rows, figures, "kWh", result.algorithm)
