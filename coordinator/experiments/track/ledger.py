"""What each step came to, and the totals over all of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from coordinator.results.grid import flow_at
from coordinator.results.track import (
    NONE,
    ControllerResult,
    GridPoint,
    GridSeries,
    Snapshot,
    StepSeries,
    WorstStep,
)
from coordinator.verify.verdict import LIMIT_TOLERANCE_PU
from scenarios.feeder import Feeder

HOUR_S = 3600.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Step:
    """One entry of each series in `StepSeries`, and what only goes into totals."""

    time_s: float
    time: str
    duration_s: float
    load_kw: float
    pv_kw: float
    feasible: bool | None
    status: str
    late: bool
    verified: bool
    rounds: int
    messages: int
    decision_s: float
    polished: bool

    clipped_kw: float
    began_outside: bool  # at the setpoints left from the step before
    check_failure: str | None  # why a decided step did not verify


class Observation(NamedTuple):
    point: GridPoint
    snapshot: Snapshot | None  # None where a controller has no setpoints


class Grid:
    """The exact power flow, judged by the feeder's limits."""

    def __init__(self, feeder: Feeder) -> None:
        limits_pu = np.array([(bus.v_min_pu, bus.v_max_pu) for bus in feeder.local_data])
        # No inverter can move a substation's voltage.
        limits_pu[list(feeder.substation_ids)] = -np.inf, np.inf
        self._lower_pu, self._upper_pu = limits_pu.T

    def observe(self, feeder: Feeder, q_kvar: Sequence[float] | None) -> Observation:
        if q_kvar is None:
            return Observation(GridPoint(), None)
        if (flow := flow_at(feeder, q_kvar)) is None:
            return Observation(GridPoint(), Snapshot(tuple(q_kvar), None))
        excess_pu = float(abs(flow.v_pu - flow.v_pu.clip(self._lower_pu, self._upper_pu)).max())
        return Observation(
            GridPoint(flow.loss_kw, flow.v_min_pu, flow.v_max_pu, excess_pu),
            Snapshot(tuple(q_kvar), tuple(flow.v_pu.tolist())),
        )


def breach_pu(point: GridPoint) -> float:
    """The excess if it counts as outside the limits, and infinity for a collapse."""
    if point.excess_pu is None:
        return math.inf
    return point.excess_pu if point.excess_pu > LIMIT_TOLERANCE_PU else 0.0


def snapshots_of(observations: Mapping[str, Observation]) -> dict[str, Snapshot]:
    return {name: seen.snapshot for name, seen in observations.items() if seen.snapshot}


class Ledger:
    """Keeps a few numbers for every step, and each bus's for the worst step alone."""

    def __init__(self, controllers: Sequence[str], algorithm: str) -> None:
        self.steps: list[Step] = []
        self.late_steps = 0
        self.worst_step: WorstStep | None = None
        self._algorithm = algorithm
        self._points: dict[str, list[GridPoint]] = {name: [] for name in controllers}
        self._reactive_kvarh = dict.fromkeys(controllers, 0.0)
        self._worst: tuple[float, ...] = ()

    def add(self, step: Step, feeder: Feeder, observations: Mapping[str, Observation]) -> None:
        for name, (point, snapshot) in observations.items():
            self._points[name].append(point)
            if snapshot:
                effort_kvar = sum(map(abs, snapshot.q_kvar))
                self._reactive_kvarh[name] += effort_kvar * step.duration_s / HOUR_S
        own, idle = observations[self._algorithm].point, observations[NONE].point
        badness = (breach_pu(own), breach_pu(idle), idle.loss_kw or 0.0)
        if badness > self._worst:
            self._worst = badness
            self.worst_step = WorstStep(
                step=len(self.steps),
                buses=tuple(bus.name for bus in feeder.buses),
                headroom_kvar=tuple(bus.headroom_kvar for bus in feeder.local_data),
                controllers=snapshots_of(observations),
            )
        self.steps.append(step)
        self.late_steps += step.late

    def series(self) -> StepSeries:
        names = [each.name for each in fields(StepSeries)]
        return StepSeries(**{name: tuple(getattr(s, name) for s in self.steps) for name in names})

    def controllers(self) -> dict[str, ControllerResult]:
        return {name: self._totals(name) for name in self._points}

    def _totals(self, name: str) -> ControllerResult:
        points, by_agents = self._points[name], name == self._algorithm
        pairs = list(zip(self.steps, points, strict=True))
        outside = [step for step, point in pairs if breach_pu(point)]
        series = GridSeries(
            *(tuple(getattr(point, each.name) for point in points) for each in fields(GridSeries))
        )
        return ControllerResult(
            loss_kwh=sum((point.loss_kw or 0.0) * s.duration_s for s, point in pairs) / HOUR_S,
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
        )


def _known(values: Sequence[float | None]) -> list[float]:
    return [value for value in values if value is not None]
