"""What each step came to, and the totals over all of them."""

import math
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace

from coordinator.experiments.track.task import Task
from coordinator.results.grid import GridState
from coordinator.results.outcome import Comparison
from coordinator.results.result import OperatingPoint
from coordinator.results.steps import Step
from coordinator.results.track import (
    NONE,
    ControllerResult,
    GridSeries,
    Readings,
    Snapshot,
    TrackProgress,
    WorstStep,
)
from coordinator.runtime.session import Session
from protocol.setpoints import Setpoints
from protocol.sums import total
from scenarios.tree import Vector

HOUR_S = 3600.0
# The report's slider has at most so many stops, and so many voltages in all.
MAX_FRAMES, MAX_FRAME_VALUES = 96, 100_000


class Tally:
    """One controller's figures over the samples of one step."""

    def __init__(self, last_positions: Mapping[str, int]) -> None:
        self.positions = last_positions
        self.outside_s = self.reactive_kvarh = 0.0
        self.moves: Counter[str] = Counter()  # by kind
        self._worst: OperatingPoint | None = None
        self._samples, self._duration_s = 0, 0.0
        self._sums = [0.0, 0.0, 0.0]  # of loss, curtailment and power bought, over time

    def add(
        self, point: OperatingPoint, effort_kvar: float, positions: Mapping[str, int], span_s: float
    ) -> None:
        self.outside_s += span_s if point.breach_pu else 0.0
        self.reactive_kvarh += effort_kvar * span_s / HOUR_S
        for key, last in self.positions.items():
            self.moves[key.partition(":")[0]] += abs(positions.get(key, last) - last)
        self.positions = positions or self.positions
        self._samples, self._duration_s = self._samples + 1, self._duration_s + span_s
        for index, kw in enumerate((point.loss_kw, point.curtailed_kw, point.bought_kw)):
            self._sums[index] += (kw or 0.0) * span_s
        self._worst = _worse(self._worst, point) if self._worst else point

    def add_state(self, state: GridState | None, span_s: float) -> None:
        if state:
            self.add(state.point, total(map(abs, state.snapshot.q_kvar)), state.positions, span_s)
        else:
            self.add(OperatingPoint(), 0.0, {}, span_s)

    @property
    def point(self) -> OperatingPoint:
        """The mean of its powers, with the worst of its voltages and loadings."""
        assert self._worst
        if self._samples == 1 or self._worst.loss_kw is None:
            return self._worst
        loss_kw, curtailed_kw, bought_kw = (each / self._duration_s for each in self._sums)
        return replace(self._worst, loss_kw=loss_kw, curtailed_kw=curtailed_kw, bought_kw=bought_kw)


def _worse(one: OperatingPoint, other: OperatingPoint) -> OperatingPoint:
    if one.loss_kw is None or other.loss_kw is None:
        return OperatingPoint()
    return replace(
        max(one, other, key=lambda each: each.max_loading_percent or 0.0),
        v_min_pu=min(_known((one.v_min_pu, other.v_min_pu))),
        v_max_pu=max(_known((one.v_max_pu, other.v_max_pu))),
        excess_pu=max(_known((one.excess_pu, other.excess_pu))),
    )


class Ledger:
    """Keeps a few numbers and the agents' setpoints for every step, and all for the worst."""

    def __init__(self, controllers: Sequence[str], task: Task) -> None:
        self.steps: list[Step] = []
        self.late_steps = 0
        self.setpoints_kvar: dict[str, array[float]] = {}
        self.setpoints_kw: dict[str, array[float]] = {}
        self.positions: dict[str, list[int]] = {}
        self.voltages_pu: dict[int, Vector] = {}
        self.worst: Comparison | None = None
        self.worst_step: WorstStep | None = None
        self._task, self._algorithm = task, task.problem.settings.algorithm
        self._points: dict[str, list[OperatingPoint]] = {name: [] for name in controllers}
        self._reactive_kvarh = dict.fromkeys(controllers, 0.0)
        self._curtailed_kw: dict[str, array[float]] = {}
        self._outside_s = {name: array("d") for name in controllers}
        self._last_positions: dict[str, Mapping[str, int]] = {}
        self._moves: Counter[tuple[str, str]] = Counter()  # by controller and kind
        self._badness: tuple[float, ...] = ()
        frames = min(MAX_FRAMES, max(MAX_FRAME_VALUES // len(task.problem.feeder), 2))
        self._frame_stride = math.ceil(len(task.profile) / frames)

    def add(
        self,
        step: Step,
        outcome: Comparison,
        readings: Readings | None,
        tallies: Mapping[str, Tally] | None = None,
    ) -> None:
        """Without `tallies`, each controller's state holds for the whole step."""
        states, feeder = outcome.states, outcome.own.feeder
        for name, points in self._points.items():
            if not (tally := tallies and tallies[name]):
                tally = Tally(self._last_positions.get(name, {}))
                tally.add_state(states.get(name), step.duration_s)
            points.append(tally.point)
            self._outside_s[name].append(tally.outside_s)
            self._reactive_kvarh[name] += tally.reactive_kvarh
            self._moves.update({(name, kind): count for kind, count in tally.moves.items()})
            self._last_positions[name] = tally.positions
        self._keep_agents(outcome.own)
        own, idle = self._points[self._algorithm][-1], self._points[NONE][-1]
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

    def applied(self) -> Iterator[tuple[Setpoints, dict[str, int]]]:
        """The agents' setpoints at each step, and the positions then."""
        names = [each.name for each in self._task.problem.feeder.settable]
        for step in range(len(self.steps)):
            kept = self.setpoints_kvar, self._curtailed_kw
            setpoints = Setpoints(
                *(tuple(x[name][step] for name in names) if x else () for x in kept)
            )
            yield setpoints, {key: each[step] for key, each in self.positions.items()}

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
            if key.partition(":")[0] in self._task.conditions.acting | self._task.conditions.chosen:
                self.positions.setdefault(key, []).append(position)
        if own.flow and step % self._frame_stride == 0:
            self.voltages_pu[step] = own.flow.v_pu

    def progress(
        self, outcome: Comparison, agent_status: Sequence[str], session: Session
    ) -> TrackProgress:
        """Of the step that was added last."""
        step, feeder = self.steps[-1], outcome.own.feeder
        shared = {x.name for x in fields(Step)} & {x.name for x in fields(TrackProgress)}
        return TrackProgress(
            **{name: getattr(step, name) for name in shared},
            step=len(self.steps) - 1,
            planned_steps=len(self._task.profile),
            algorithm=outcome.algorithm,
            late_steps=self.late_steps,
            controllers={name: points[-1] for name, points in self._points.items()},
            snapshots=self.snapshots(outcome),
            headroom_kvar=tuple(bus.headroom_kvar for bus in feeder.local_data),
            agent_status=tuple(agent_status),
            faults=session.traffic.faults(session.engine.restarts),
            links=session.traffic.faulty_links(feeder),
        )

    def snapshots(self, outcome: Comparison) -> dict[str, Snapshot]:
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
            outside_s=math.fsum(self._outside_s[name]),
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
