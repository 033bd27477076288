"""The pages of `varmesh track`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from coordinator.report.page import Page, Panel, Table, Tile, Tone, Verdict
from coordinator.report.views import shared, style
from coordinator.report.views.day_charts import Day, day_charts
from coordinator.report.views.feeder_charts import setpoint_chart, tree_chart, voltage_chart
from coordinator.report.views.sketch import Sketch
from coordinator.report.views.style import amount, counted, per_unit
from coordinator.results.track import (
    CENTRAL,
    NONE,
    GridPoint,
    GridSeries,
    Snapshot,
    TrackProgress,
    TrackResult,
)
from scenarios.feeder import Feeder


def track_page(result: TrackResult, feeder: Feeder, agents: Sequence[Panel] = ()) -> Page:
    sketch, series, panels = Sketch(feeder), result.series, list(agents)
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
        panels += [_totals(result), *day_charts(sketch, day)]
    if worst := result.worst_step:
        moment = f" at {series.time[worst.step]}, the worst step"
        state = (worst.controllers, result.algorithm, worst.headroom_kvar)
        panels += _one_step(sketch, *state, moment, result.lost_bus)
    else:
        panels.append(tree_chart(sketch, None, "", result.lost_bus))
    panels.append(shared.fault_chart(result.faults, result.links))
    panels += shared.appendix(result.links, result.settings)
    subtitle = f"{shared.describe_feeder(feeder)} · {result.algorithm} · {result.profile}"
    return Page(feeder.name, subtitle, _verdict(result), _tiles(result), panels)


class LiveTrack:
    def __init__(self, feeder: Feeder, algorithm: str) -> None:
        self._feeder, self._algorithm, self._sketch = feeder, algorithm, Sketch(feeder)
        self._latest: TrackProgress | None = None
        self._steps: list[TrackProgress] = []

    def add(self, news: TrackProgress) -> None:
        self._steps.append(replace(news, snapshots={}, headroom_kvar=(), agent_status=()))
        self._latest = news

    def page(self) -> Page:
        feeder, sketch, news = self._feeder, self._sketch, self._latest
        subtitle = f"{shared.describe_feeder(feeder)} · {self._algorithm}"
        if news is None:
            verdict = Verdict("busy", "Starting", "Waiting for the first step.")
            agents = shared.agent_cells(feeder, ["starting"] * len(feeder))
            return Page(feeder.name, subtitle, verdict, [], [agents, tree_chart(sketch, None, "")])
        steps = self._steps[:]
        message = f"Step {len(steps):,} of {news.planned_steps:,}, at {news.time}."
        panels = [
            shared.agent_cells(feeder, news.agent_status),
            *day_charts(sketch, _day_so_far(steps)),
            *_one_step(
                sketch, news.snapshots, news.algorithm, news.headroom_kvar, f" at {news.time}"
            ),
        ]
        verdict = Verdict("busy", "Tracking", message)
        return Page(feeder.name, subtitle, verdict, _live_tiles(news), panels)

    def final_page(self, outcome: TrackResult) -> Page:
        feeder, news = self._feeder, self._latest
        agents = [shared.agent_cells(feeder, news.agent_status)] if news else []
        return track_page(outcome, feeder, agents)


def _day_so_far(steps: Sequence[TrackProgress]) -> Day:
    def series(points: list[GridPoint]) -> GridSeries:
        return GridSeries(
            tuple(point.loss_kw for point in points),
            tuple(point.v_min_pu for point in points),
            tuple(point.v_max_pu for point in points),
            tuple(point.excess_pu for point in points),
        )

    return Day(
        steps[0].algorithm,
        [step.time_s for step in steps],
        [step.time for step in steps],
        [step.load_kw for step in steps],
        [step.pv_kw for step in steps],
        [step.rounds for step in steps],
        [step.late for step in steps],
        {key: series([step.controllers[key] for step in steps]) for key in steps[0].controllers},
    )


def _one_step(
    sketch: Sketch,
    snapshots: Mapping[str, Snapshot],
    algorithm: str,
    headroom_kvar: Sequence[float],
    moment: str,
    lost_bus: str | None = None,
) -> list[Panel]:
    coloured = f"Voltage with {style.controller_name(algorithm)}{moment}."
    return [
        voltage_chart(sketch, snapshots, algorithm, moment),
        setpoint_chart(sketch, snapshots, algorithm, headroom_kvar, moment),
        tree_chart(sketch, snapshots.get(algorithm), coloured, lost_bus),
    ]


def _verdict(result: TrackResult) -> Verdict:
    tone: Tone
    if result.status == "agent_lost":
        tone, headline = "bad", "An agent was lost"
    elif result.status == "interrupted":
        tone, headline = "warn", "Interrupted"
    else:
        own, late = result.controllers[result.algorithm], result.late_steps
        headline = f"Late in {late:,} of {counted(result.steps, 'step')}" if late else "Kept up"
        flaws = []
        if own.collapsed_steps:
            flaws.append(f"the voltage collapses in {counted(own.collapsed_steps, 'step')}")
        elif own.outside_steps:
            flaws.append(f"outside the limits for {_duration(own.outside_s)}")
        if result.exit_code and not (result.verified or late or flaws):
            flaws.append("not verified")
        if flaws:
            headline += f", {'and' if late else 'but'} {flaws[0]}"
        elif result.verified:
            headline += " and verified"
        failed = result.exit_code or own.collapsed_steps
        tone = "bad" if failed else "warn" if late or flaws else "good"
    return Verdict(tone, headline, result.message, result.warnings, result.notes)


def _tiles(result: TrackResult) -> list[Tile]:
    if not result.steps:
        return []
    own, uncontrolled = result.controllers[result.algorithm], result.controllers[NONE]
    comparable = uncontrolled.loss_kwh and not (own.collapsed_steps or uncontrolled.collapsed_steps)
    change = f"{shared.change_from(own.loss_kwh, uncontrolled.loss_kwh)} against no control"
    median = result.median_warm_rounds
    return [
        Tile("Energy lost", amount(own.loss_kwh, "kWh"), change if comparable else ""),
        Tile(
            "Outside the limits",
            _duration(own.outside_s),
            f"{_duration(uncontrolled.outside_s)} with no control",
            "bad" if own.outside_steps else "good",
        ),
        Tile("Lowest voltage", f"{per_unit(own.v_min_pu)} pu"),
        Tile("Highest voltage", f"{per_unit(own.v_max_pu)} pu"),
        _late_tile(result.late_steps, result.steps),
        Tile("Median warm step", amount(median, "rounds"), counted(result.messages, "message")),
    ]


def _live_tiles(news: TrackProgress) -> list[Tile]:
    now = news.controllers[news.algorithm]
    return [
        Tile("Loss", "collapse" if now.loss_kw is None else amount(now.loss_kw, "kW")),
        Tile("Lowest voltage", f"{per_unit(now.v_min_pu)} pu"),
        Tile("Highest voltage", f"{per_unit(now.v_max_pu)} pu"),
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
            shared.change_from(
                None if each.collapsed_steps or uncontrolled.collapsed_steps else each.loss_kwh,
                uncontrolled.loss_kwh,
            ),
            per_unit(each.v_min_pu),
            per_unit(each.v_max_pu),
            _duration(each.outside_s),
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
        caption += f" Not counted: {_duration(deciding_s)} outside while the agents were deciding."
    for key, each in controllers.items():
        if each.collapsed_steps:
            left_out = counted(each.collapsed_steps, "collapsed step")
            caption += f" The energy for {style.controller_name(key)} leaves out {left_out}."
    header = (
        *("", "lost, kWh", "change", "lowest, pu", "highest, pu", "time outside"),
        *("depth outside, pu", "effort, kvarh", "late steps", "messages"),
    )
    marked = list(controllers).index(result.algorithm)
    return Table("Controllers", caption, header=header, rows=rows, marked_row=marked, wide=True)


def _duration(seconds: float) -> str:
    if seconds >= 7200:
        return f"{seconds / 3600:,.1f} h"
    return f"{seconds / 60:.3g} min" if seconds >= 60 else f"{seconds:.3g} s"
