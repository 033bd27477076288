"""The pages of `varmesh track`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from coordinator.config.problem import Problem
from coordinator.config.settings import Settings
from coordinator.report.page import Banner, Page, Panel, Table, Tile, Tone
from coordinator.report.views import network, plant, shared, style
from coordinator.report.views.day_charts import Day, day_charts
from coordinator.report.views.sketch import FeederState, Sketch
from coordinator.report.views.style import amount, duration, per_unit
from coordinator.report.views.tiles import grid_tiles, loading_tile
from coordinator.report.views.tree_chart import tree_chart
from coordinator.results.outcome import StepNews, Track
from coordinator.results.result import LIMIT_TOLERANCE_PU, FaultCounts
from coordinator.results.track import (
    CENTRAL,
    NONE,
    ControllerResult,
    GridSeries,
    TrackProgress,
    TrackResult,
)
from scenarios.errors import counted


def track_page(track: Track, live_panels: Sequence[Panel] = ()) -> Page:
    problem, result, outcome = track
    sketch, series, panels = Sketch(problem.feeder), result.series, list(live_panels)
    if result.steps:
        day = Day(
            result.algorithm,
            series.time_s,
            series.time,
            series.load_kw,
            series.pv_kw,
            series.rounds,
            series.late,
            {key: controller.series for key, controller in result.controllers.items()},
        )
        panels += [
            _totals(result),
            *day_charts(sketch, day),
            *plant.plant_charts(sketch, day, series),
        ]
    state = FeederState(algorithm=result.algorithm)
    if (worst := result.worst_step) and outcome:
        when = f" at {series.time[worst.step]}, the worst step"
        state = replace(state, states=outcome.states, when=when)
        panels += plant.readings_chart(sketch, worst.readings, when)
    state = replace(state, lost_bus=result.lost_bus, links=result.links)
    panels += shared.feeder_panels(sketch, state) if worst else [tree_chart(sketch, state)]
    panels += [*network.link_panels(result.links), shared.settings_table(result.settings)]
    verdict, tiles = _verdict(result, problem.settings), _tiles(result, sketch, state)
    return shared.page(problem, verdict, tiles, panels, result.faults, result.profile)


class LiveTrack:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._sketch = problem, Sketch(problem.feeder)
        self._latest: StepNews | None = None
        self._steps: list[TrackProgress] = []

    def add(self, news: StepNews) -> None:
        # Only the latest step keeps what it has for each bus.
        self._steps.append(
            replace(
                news.progress,
                snapshots={},
                headroom_kvar=(),
                agent_status=(),
                links=(),
                readings=None,
            )
        )
        self._latest = news

    def page(self) -> Page:
        problem, sketch, latest = self._problem, self._sketch, self._latest
        if latest is None:
            verdict = Banner("busy", "Starting", "Waiting for the first step.")
            agents = shared.agent_cells(problem.feeder, ["starting"] * len(problem.feeder))
            drawing = tree_chart(sketch, FeederState(algorithm=problem.settings.algorithm))
            return shared.page(problem, verdict, [], [agents, drawing], FaultCounts())
        (news, outcome), steps = latest, self._steps[:]
        day, when = _day_so_far(steps), f" at {news.time}"
        state = FeederState(
            algorithm=news.algorithm, states=outcome.states, when=when, links=news.links
        )
        panels = [
            *self._live_panels(news, steps, day),
            *day_charts(sketch, day),
            *plant.readings_chart(sketch, news.readings, when),
            *shared.feeder_panels(sketch, state),
        ]
        verdict = Banner(
            "busy", "Tracking", f"Step {len(steps):,} of {news.planned_steps:,},{when}."
        )
        return shared.page(problem, verdict, _live_tiles(news, sketch, state), panels, news.faults)

    def final_page(self, ending: Track) -> Page:
        news, steps = self._latest, self._steps
        panels = self._live_panels(news.progress, steps, _day_so_far(steps)) if news else []
        return track_page(ending, panels)

    def _live_panels(
        self, news: TrackProgress, steps: Sequence[TrackProgress], day: Day
    ) -> list[Panel]:
        """What a result does not keep."""
        return [
            shared.agent_cells(self._problem.feeder, news.agent_status),
            *network.faults_over_time([step.faults for step in steps], day.curve, day.time_axis()),
        ]


def _day_so_far(steps: Sequence[TrackProgress]) -> Day:
    return Day(
        steps[0].algorithm,
        [step.time_s for step in steps],
        [step.time for step in steps],
        [step.load_kw for step in steps],
        [step.pv_kw for step in steps],
        [step.rounds for step in steps],
        [step.late for step in steps],
        {
            key: GridSeries.of([step.controllers[key] for step in steps])
            for key in steps[0].controllers
        },
    )


def _verdict(result: TrackResult, settings: Settings) -> Banner:
    tone: Tone
    if result.status in shared.ENDINGS:
        tone, headline = shared.ENDINGS[result.status]
    else:
        own, late = result.controllers[result.algorithm], result.late_steps
        headline = f"Late in {late:,} of {counted(result.steps, 'step')}" if late else "Kept up"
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
    checks = tuple(_checks(result, settings)) if result.steps else ()
    return Banner(tone, headline, result.message, result.warnings, result.notes, checks)


def _checks(result: TrackResult, settings: Settings) -> Iterator[tuple[Tone, str]]:
    def extent(steps: int) -> str:
        return f" in {steps:,} of {counted(result.steps, 'step')}"

    if settings.algorithm_class.optimises:
        missed = result.steps - result.verified_steps
        yield shared.optimum_check(
            settings, not missed, extent(missed), any(result.series.watched_bus)
        )
    own = result.controllers[result.algorithm]
    yield shared.limits_check(not own.outside_steps, extent(own.outside_steps))
    if own.max_loading_percent is not None:
        yield shared.ratings_check(not own.overloaded_steps, extent(own.overloaded_steps))


def _tiles(result: TrackResult, sketch: Sketch, worst: FeederState) -> list[Tile]:
    if not result.steps:
        return []
    own, uncontrolled = result.controllers[result.algorithm], result.controllers[NONE]
    comparable = uncontrolled.loss_kwh and not (own.collapsed_steps or uncontrolled.collapsed_steps)
    change = f"{style.change_from(own.loss_kwh, uncontrolled.loss_kwh)} against no control"
    median = result.median_warm_rounds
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
        _late_tile(result.late_steps, result.steps),
        Tile("Median warm step", amount(median, "rounds"), counted(result.messages, "message")),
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


def _live_tiles(news: TrackProgress, sketch: Sketch, state: FeederState) -> list[Tile]:
    return [
        *grid_tiles(sketch, state),
        _late_tile(news.late_steps, news.step + 1),
        Tile("Rounds", f"{news.rounds:,}", "in this step"),
    ]


def _late_tile(late_steps: int, steps: int) -> Tile:
    return Tile("Late steps", f"{late_steps:,}", f"of {steps:,}", "bad" if late_steps else "good")


def _totals(result: TrackResult) -> Table:
    controllers = result.controllers
    uncontrolled = controllers[NONE]
    rows: list[tuple[str, ...]] = [
        (
            style.controller_name(key),
            amount(each.loss_kwh),
            style.change_from(
                None if each.collapsed_steps or uncontrolled.collapsed_steps else each.loss_kwh,
                uncontrolled.loss_kwh,
            ),
            per_unit(each.v_min_pu),
            per_unit(each.v_max_pu),
            duration(each.outside_s),
            per_unit(each.worst_excess_pu),
            amount(each.reactive_kvarh),
            f"{each.late_steps:,}",
            f"{each.messages:,}",
        )
        for key, each in controllers.items()
    ]
    caption = f"Over {counted(result.steps, 'step')}."
    if result.infeasible_steps and CENTRAL in controllers:
        caption += f" In {result.infeasible_steps:,} of them no setpoints meet the limits."
    if deciding_s := result.outside_while_deciding_s:
        caption += f" Not counted: {duration(deciding_s)} outside while the agents were deciding."
    for key, each in controllers.items():
        if each.collapsed_steps:
            left_out = counted(each.collapsed_steps, "collapsed step")
            caption += f" The energy for {style.controller_name(key)} leaves out {left_out}."
    header: tuple[str, ...] = (
        *("", "lost, kWh", "change", "lowest, pu", "highest, pu", "time outside"),
        *("depth outside, pu", "effort, kvarh", "late steps", "messages"),
    )
    totals = controllers.values()
    more = shared.loading_columns(
        [each.max_loading_percent for each in totals],
        [each.curtailed_kwh for each in totals],
        "kWh",
    )
    header, rows = (
        (*header, *more),
        [(*row, *rest) for row, *rest in zip(rows, *more.values(), strict=True)],
    )
    marked = list(controllers).index(result.algorithm)
    return Table("Controllers", caption, header=header, rows=rows, marked_row=marked, wide=True)
