"""The faults that a track's charts mark on their time axis."""

import math
from collections.abc import Iterator, Sequence

from coordinator.config.problem import Problem
from coordinator.report.views.day_charts import Mark
from coordinator.results.result import LiveChange
from coordinator.results.track import Absence
from coordinator.runtime.changes import describe_change


def marks_of(
    problem: Problem,
    times_s: Sequence[float],
    absences: Sequence[Absence],
    changes: Sequence[LiveChange],
) -> list[Mark]:
    """`times_s` are those of the steps so far."""
    origin_s = times_s[0] - ((problem.plant_settings and problem.plant_settings.warm_up_s) or 0.0)
    marks = list(_by_plan_time(problem, absences))
    # On a real clock an algorithm's steps follow each other at once, whatever their times.
    is_paced = problem.settings.is_online or problem.settings.engine == "sim"
    for each in (each for each in changes if each.step < len(times_s)):
        at_s = each.at_s if is_paced else times_s[each.step] - origin_s
        marks.append(Mark(each.text, at_s, at_s))
    marks.sort(key=lambda each: each.start_s)
    return [Mark(text, origin_s + start_s, origin_s + end_s) for text, start_s, end_s in marks]


def _by_plan_time(problem: Problem, absences: Sequence[Absence]) -> Iterator[Mark]:
    plan, buses = problem.faults, problem.feeder.buses
    for each in absences:
        yield Mark(
            f"{each.bus} lost", each.lost_s, math.inf if each.back_s is None else each.back_s
        )
    for crash in () if problem.settings.is_online else plan.crashes:
        yield Mark(f"{buses[crash.bus_id].name} crashed", crash.at_s, crash.at_s + crash.down_s)
    for change in plan.changes.values():
        yield Mark(describe_change(change), change.at_s, change.at_s)
    for trip in plan.trips:
        name = problem.feeder.settable[trip.controls[0]].name
        yield Mark(f"{name} tripped", trip.start_s, trip.end_s)
    cuts: dict[tuple[float, float], set[tuple[int, ...]]] = {}
    for link in plan.links:
        for cut in (x for x in link.impairments if x.drop >= 1.0):
            start_s = max(cut.start_s, cut.start_round * problem.rules.period_s)
            if problem.settings.is_online or not cut.start_round:
                window = start_s, min(cut.end_s, start_s + (cut.for_s or math.inf))
                cuts.setdefault(window, set()).add(tuple(sorted((link.from_id, link.to_id))))
    for window, lines in cuts.items():
        names = " – ".join(buses[bus_id].name for bus_id in min(lines))
        yield Mark(f"{names} cut" if len(lines) == 1 else f"{len(lines):,} links cut", *window)
