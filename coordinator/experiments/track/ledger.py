"""What each step came to, and the totals over all of them."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import replace

from coordinator.results.outcome import Outcome
from coordinator.results.result import OperatingPoint
from coordinator.results.steps import Step
from coordinator.results.track import (
    NONE,
    ControllerResult,
    GridSeries,
    Readings,
    Snapshot,
    WorstStep,
)
from protocol.sums import total

HOUR_S = 3600.0


class Ledger:
    """Keeps a few numbers and the agents' setpoints for every step, and all for the worst."""

    def __init__(self, controllers: Sequence[str], algorithm: str) -> None:
        self.steps: list[Step] = []
        self.late_steps = 0
        self.setpoints_kvar: dict[str, array[float]] = {}
        self.setpoints_kw: dict[str, array[float]] = {}
        self.worst: Outcome | None = None
        self.worst_step: WorstStep | None = None
        self._algorithm = algorithm
        self._points: dict[str, list[OperatingPoint]] = {name: [] for name in controllers}
        self._reactive_kvarh = dict.fromkeys(controllers, 0.0)
        self._badness: tuple[float, ...] = ()

    def add(self, step: Step, outcome: Outcome, readings: Readings | None) -> None:
        states, (feeder, applied) = outcome.states, (outcome.own.feeder, outcome.own.setpoints)
        for name, points in self._points.items():
            points.append(states[name].point if name in states else OperatingPoint())
            effort_kvar = total(map(abs, states[name].snapshot.q_kvar)) if name in states else 0.0
            self._reactive_kvarh[name] += effort_kvar * step.duration_s / HOUR_S
        for (name, _, data, _), (kw, q_kvar) in zip(feeder.settable, applied.shares, strict=True):
            if data.rating_kva:
                self.setpoints_kvar.setdefault(name, array("d")).append(q_kvar)
                if applied.curtailed_kw:
                    self.setpoints_kw.setdefault(name, array("d")).append(data.p_pv_kw - kw)
        own, idle = outcome.own.point, states[NONE].point
        badness = (own.breach_pu, idle.breach_pu, idle.loss_kw or 0.0)
        if badness > self._badness:
            self._badness, self.worst = badness, outcome
            self.worst_step = WorstStep(
                step=len(self.steps),
                buses=tuple(bus.name for bus in feeder.buses),
                headroom_kvar=tuple(bus.headroom_kvar for bus in feeder.local_data),
                controllers=self.snapshots(outcome),
                readings=readings,
            )
        self.steps.append(step)
        self.late_steps += step.late

    def latest_points(self) -> dict[str, OperatingPoint]:
        return {name: points[-1] for name, points in self._points.items()}

    def snapshots(self, outcome: Outcome) -> dict[str, Snapshot]:
        states = outcome.states
        return {name: states[name].snapshot for name in self._points if name in states}

    def controllers(self) -> dict[str, ControllerResult]:
        return {name: self._totals(name) for name in self._points}

    def _totals(self, name: str) -> ControllerResult:
        points, by_agents = self._points[name], name == self._algorithm
        pairs = list(zip(self.steps, points, strict=True))
        outside = [step for step, point in pairs if point.breach_pu]
        series = GridSeries.of(points)
        fullest = max(points, key=lambda p: p.max_loading_percent or 0.0, default=OperatingPoint())
        series = replace(
            series,
            max_loading_percent=series.max_loading_percent if fullest.most_loaded_bus else (),
            curtailed_kw=series.curtailed_kw if any(series.curtailed_kw) else (),
        )
        return ControllerResult(
            loss_kwh=total((point.loss_kw or 0.0) * s.duration_s for s, point in pairs) / HOUR_S,
            v_min_pu=min(_known(series.v_min_pu), default=None),
            v_max_pu=max(_known(series.v_max_pu), default=None),
            outside_steps=len(outside),
            outside_s=math.fsum(step.duration_s for step in outside),
            avoidable_steps=sum(bool(step.feasible) for step in outside),
            worst_excess_pu=max(_known(series.excess_pu), default=0.0),
            collapsed_steps=series.loss_kw.count(None),
            reactive_kvarh=self._reactive_kvarh[name],
            late_steps=self.late_steps if by_agents else 0,
            messages=sum(step.messages for step in self.steps) if by_agents else 0,
            series=series,
            curtailed_kwh=total(point.curtailed_kw * s.duration_s for s, point in pairs) / HOUR_S,
            max_loading_percent=fullest.max_loading_percent,
            most_loaded_bus=fullest.most_loaded_bus,
            overloaded_steps=sum(point.overloaded for point in points),
        )


def _known(values: Sequence[float | None]) -> list[float]:
    return [value for value in values if value is not None]
