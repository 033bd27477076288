"""The periods of a controller. In each, the plant is solved once, and every meter is read.

What the agents ask for in one period is applied from the next. Each power flow is scored for the
time until the next one, so no time is left out.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from coordinator.experiments.track.conclusion import Ending, conclude
from coordinator.experiments.track.controllers import OtherControllers
from coordinator.experiments.track.ledger import Ledger, Tally
from coordinator.experiments.track.meters import Meters
from coordinator.experiments.track.online_verdict import online_verdict
from coordinator.experiments.track.task import Task
from coordinator.results.grid import GridState, point_of
from coordinator.results.outcome import Comparison, StepNews, Track
from coordinator.results.steps import Step
from coordinator.results.track import CENTRAL
from coordinator.runtime.live import LiveSession
from coordinator.runtime.session import Session
from coordinator.verify.reference import Reference
from protocol.control import Status
from protocol.measurement import Measurement
from protocol.sums import total
from scenarios.models import loop_gain
from scenarios.plant.base import Plants

ONLINE = "online"
# The lag with which an inverter that has lost its agent follows its curve.
FALLBACK_LAG_S = 2.0
# Times that differ by less than this share of a period are the same.
ROUNDING = 1e-6

Baselines = tuple[dict[str, Tally], dict[str, GridState]]  # of a step, and at its last sample


class OnlineLoop:
    def __init__(self, task: Task, plants: Plants, interrupted: Callable[[], bool]) -> None:
        self._task, self._plants, self._interrupted = task, plants, interrupted
        self._settings = settings = task.problem.settings
        self._period_s = task.problem.rules.period_s
        central = Reference(replace(settings, model="distflow", soft_limits=True), limits=True)
        self._others = OtherControllers(task, central, plants)
        self._ledger = Ledger(self._others.names_with(settings.algorithm), task)
        self._compare_s, self._messages = 0.0, 0
        self._baselines = self._sample_baselines()
        if settings.engine != "sim":  # on a real clock there is no time for them later
            self._baselines = iter(list(self._baselines))
        self._plant, feeder = plants.open_live(), task.problem.feeder
        noise_pu = task.plant_settings.noise_pu or 0.0
        self._meters = Meters(task.problem, noise_pu)
        self._ratings_kva = np.array([each.data.rating_kva for each in feeder.settable])
        gain = loop_gain(feeder, task.plant_settings.curve.slope_per_pu * self._ratings_kva, True)
        self._fallback_share = min(self._period_s / FALLBACK_LAG_S, 1.0 / (1.0 + 0.6 * gain))
        self._fallback_inverters = 0
        self._periods = self._missed_periods = 0
        self._scored_s = 0.0  # on the agents' clock
        self._plant.advance(task.plan_origin_s, 0.0, *np.zeros((2, len(self._ratings_kva))))

    def step(self, index: int, plain_session: Session) -> StepNews | None:
        """None if the step has no outcome, because of an interrupt or a failed start."""
        session, profile = cast(LiveSession, plain_session), self._task.profile
        start_s = profile.times_s[index] - self._task.plan_origin_s
        if not session.started or not self._run_until(start_s, session, None):
            return None
        tally, before = (
            Tally(self._plant.positions if index else {}),
            (self._periods, self._missed_periods),
        )
        self._fallback_inverters = 0
        if not self._run_until(start_s + profile.durations_s[index], session, tally):
            return None
        if not (baselines := next(self._baselines, None)):
            return None
        (feeder, flow), plant = self._plant.moment(), self._plant
        setpoints = plant.outputs.setpoints(self._settings.curtail)
        own = GridState(feeder, setpoints, flow, plant.positions)
        outcome = Comparison(self._settings.algorithm, own, baselines[1])
        step = self._describe(index, outcome, baselines[0][CENTRAL], before, session)
        self._ledger.add(step, outcome, None, {**baselines[0], self._settings.algorithm: tally})
        absent = session.absent_ids
        statuses = [
            Status.AGENT_LOST.value if i in absent else ONLINE
            for i in session.feeder.mesh.agent_ids
        ]
        progress = self._ledger.progress(outcome, statuses, session)
        return StepNews(replace(progress, lost_agents=session.absences), step, outcome)

    def result(self, plain_session: Session, failure: str | None) -> Track:
        session, task, ledger = cast(LiveSession, plain_session), self._task, self._ledger
        counts = self._periods, self._missed_periods
        verdict = online_verdict(task, ledger, session, *counts)
        verdict = verdict._replace(warnings=(*verdict.warnings, *self._meters.idle_faults()))
        ending = Ending(self._interrupted(), failure, self._compare_s)
        result = replace(
            conclude(task, ledger, self._plants, session, verdict, ending),
            verified=False,
            median_warm_rounds=None,
            messages=session.traffic.costs().total.messages,
            period_s=self._period_s,
            periods=self._periods,
            missed_periods=self._missed_periods,
            lost_agents=session.absences,
        )
        first_lost = next((each.bus for each in session.absences), result.lost_bus)
        result = replace(result, lost_bus=first_lost)
        return Track(task.problem, result, ledger.worst, ledger.voltages_pu)

    def _run_until(self, end_s: float, session: LiveSession, tally: Tally | None) -> bool:
        """Run the periods up to this time on the agents' clock. False if it was interrupted."""
        period_s, plant = self._period_s, self._plant
        while end_s - self._scored_s > ROUNDING * period_s:
            if self._interrupted():
                return False
            due = session.period + 1
            if self._scored_s > (due - ROUNDING) * period_s:
                session.run_until(due * period_s)
                # A real clock does not wait, so periods that have passed meanwhile are missed.
                period = max(due, math.floor(session.engine.now_s / period_s - ROUNDING))
                self._periods, self._missed_periods = (
                    self._periods + 1,
                    self._missed_periods + period - due,
                )
                self._begin_period(period, session, asks_counts=(period + 1.5) * period_s > end_s)
            until_s = min((session.period + 1) * period_s, end_s)
            if tally:
                p_kw, q_kvar, available_kw, *_ = plant.outputs
                point = point_of(plant.flow, float((available_kw - p_kw).clip(0.0).sum()))
                tally.add(
                    point, float(abs(q_kvar).sum()), plant.positions, until_s - self._scored_s
                )
            self._scored_s = until_s
        session.run_until(min(end_s, session.engine.now_s))
        return True

    def _begin_period(self, period: int, session: LiveSession, asks_counts: bool) -> None:
        began_s, plant, time_s = time.monotonic(), self._plant, period * self._period_s
        curtailed_kw, q_kvar = np.reshape(session.asked, (-1, 2)).T
        if self._task.plant_settings.fallback and plant.flow:
            on_curve = session.uncontrolled() & (self._ratings_kva > 0.0)
            self._fallback_inverters = max(self._fallback_inverters, int(on_curve.sum()))
            shares = np.interp(plant.flow.control_v_pu, *self._task.plant_settings.curve)
            given_kvar = plant.outputs.q_kvar
            moved_kvar = given_kvar + self._fallback_share * (
                shares * self._ratings_kva - given_kvar
            )
            q_kvar = np.where(on_curve, moved_kvar, q_kvar)
        plant.advance(self._task.plan_origin_s + time_s, self._period_s, curtailed_kw, q_kvar)
        real: Sequence[Measurement | None] = plant.measure() or ()
        real = real or [None] * len(session.feeder)
        session.sense(period, self._meters.read(real, time_s), asks_counts)
        session.solve_s += time.monotonic() - began_s

    def _sample_baselines(self) -> Iterator[Baselines]:
        samples, others = self._task.conditions.profile, self._others
        positions: dict[str, Mapping[str, int]] = {name: {} for name in others.names}
        for first in range(0, len(samples), count := self._task.samples_per_step):
            began_s, tallies = time.monotonic(), {k: Tally(x) for k, x in positions.items()}
            for index in range(first, first + count):
                if self._interrupted():
                    return
                others.problems.advance(samples.times_s[index])
                states = others.act(samples.times_s[index])
                for name, tally in tallies.items():
                    tally.add_state(states.get(name), samples.durations_s[index])
            positions = {name: tally.positions for name, tally in tallies.items()}
            self._compare_s += time.monotonic() - began_s
            yield tallies, states

    def _describe(
        self,
        index: int,
        outcome: Comparison,
        central: Tally,
        before: tuple[int, int],
        session: Session,
    ) -> Step:
        """`before` are the periods that had been run and missed as the step began."""
        profile, buses = self._task.profile, outcome.own.feeder.buses
        earlier, self._messages = self._messages, session.traffic.costs().total.messages
        has_fallback = self._task.plant_settings.fallback
        feasible = None if central.point.loss_kw is None else not central.outside_s
        return Step(
            time_s=profile.times_s[index],
            time=profile.labels[index],
            duration_s=profile.durations_s[index],
            load_kw=total(bus.p_load_kw for bus in buses),
            pv_kw=total(bus.p_pv_kw for bus in buses),
            feasible=feasible,
            status=ONLINE,
            late=self._missed_periods > before[1],
            rounds=self._periods - before[0],
            messages=self._messages - earlier,
            fallback_inverters=self._fallback_inverters if has_fallback else None,
        )
