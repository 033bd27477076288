"""What each step came to, and the totals over all of them."""

import math
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from coordinator.experiments.track.task import Task
from coordinator.results.grid import GridState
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
from protocol.setpoints import Setpoints
from protocol.sums import total
from scenarios.tree import Vector

HOUR_S = 3600.0
# The report's slider has at most so many stops, and so many voltages in all.
MAX_FRAMES, MAX_FRAME_VALUES = 96, 100_000


class Ledger:
    """Keeps a few numbers and the agents' setpoints for every step, and all for the worst."""

    def __init__(self, controllers: Sequence[str], task: Task) -> None:
        self.steps: list[Step] = []
        self.late_steps = 0
        self.setpoints_kvar: dict[str, array[float]] = {}
        self.setpoints_kw: dict[str, array[float]] = {}
        self.positions: dict[str, list[int]] = {}
        self.voltages_pu: dict[int, Vector] = {}
        self.worst: Outcome | None = None
        self.worst_step: WorstStep | None = None
        self._task, self._algorithm = task, task.problem.settings.algorithm
        self._points: dict[str, list[OperatingPoint]] = {name: [] for name in controllers}
        self._reactive_kvarh = dict.fromkeys(controllers, 0.0)
        self._curtailed_kw: dict[str, array[float]] = {}
        self._last_positions: dict[str, Mapping[str, int]] = {}
        self._moves: Counter[tuple[str, str]] = Counter()  # by controller and kind
        self._badness: tuple[float, ...] = ()
        frames = min(MAX_FRAMES, max(MAX_FRAME_VALUES // len(task.problem.feeder), 2))
        self._frame_stride = math.ceil(len(task.profile) / frames)

    def add(self, step: Step, outcome: Outcome, readings: Readings | None) -> None:
        states, feeder = outcome.states, outcome.own.feeder
        for name, points in self._points.items():
            points.append(states[name].point if name in states else OperatingPoint())
        for name, state in states.items():
            effort_kvar = total(map(abs, state.snapshot.q_kvar))
            self._reactive_kvarh[name] += effort_kvar * step.duration_s / HOUR_S
            for key, last in self._last_positions.get(name, {}).items():
                self._moves[name, key.partition(":")[0]] += abs(state.positions[key] - last)
            self._last_positions[name] = state.positions
        self._keep_agents(outcome.own)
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

    def applied(self) -> Iterator[Setpoints]:
        """The agents' setpoints at each step."""
        names = [each.name for each in self._task.problem.feeder.settable]
        for step in range(len(self.steps)):
            kept = self.setpoints_kvar, self._curtailed_kw
            yield Setpoints(*(tuple(x[name][step] for name in names) if x else () for x in kept))

    def _keep_agents(self, own: GridState) -> None:
        step, applied = len(self.steps), own.setpoints
        for (name, _, data, _), (kw, q_kvar) in zip(
            own.feeder.settable, applied.shares, strict=True
        ):
            # A generator of a net may be rated only once it produces.
            if data.rating_kva or name in self.setpoints_kvar:
                _append(self.setpoints_kvar, name, step, q_kvar)
                if applied.curtailed_kw:
                    _append(self.setpoints_kw, name, step, data.p_pv_kw - kw)
                    _append(self._curtailed_kw, name, step, kw)
        for key, position in own.positions.items():
            if key.partition(":")[0] in self._task.conditions.acting:
                self.positions.setdefault(key, []).append(position)
        if own.flow and step % self._frame_stride == 0:
            self.voltages_pu[step] = own.flow.v_pu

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
            bought_kwh=total((point.bought_kw or 0.0) * s.duration_s for s, point in pairs)
            / HOUR_S,
            tap_steps=self._moves[name, "tap"],
            capacitor_switchings=self._moves[name, "capacitor"],
        )


def _append(series: dict[str, "array[float]"], name: str, step: int, value: float) -> None:
    if name not in series:
        series[name] = array("d", [0.0]) * step
    series[name].append(value)


def _known(values: Sequence[float | None]) -> list[float]:
    return [value for value in values if value is not None]
