"""The steps. In each, the meters are read, the agents decide, and the grid answers."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from coordinator.experiments.track.controllers import OtherControllers
from coordinator.experiments.track.ledger import Ledger, Step, observe
from coordinator.experiments.track.meters import Meters
from coordinator.experiments.track.real_grid import (
    CorrectedLimits,
    eased_ids,
    ignored_meters,
    readings_of,
    watch_of,
)
from coordinator.experiments.track.task import Task
from coordinator.experiments.track.verdict import conclude
from coordinator.experiments.track.volt_var import settle_volt_var
from coordinator.results.grid import AnyFlow, flow_at, operating_point
from coordinator.results.result import OperatingPoint
from coordinator.results.track import (
    CENTRAL,
    LOCAL,
    NONE,
    VOLT_VAR,
    VOLT_WATT,
    Snapshot,
    TrackProgress,
    TrackResult,
    TrackSeconds,
    TrackWatcher,
)
from coordinator.runtime.session import Loss, Session, Solve, open_engine
from coordinator.verify.reference import Reference
from coordinator.verify.three_phase.warnings import binding_default_rating
from coordinator.verify.verdict import clipped_setpoints, missing_ratings
from protocol.control import Status
from protocol.sums import total
from scenarios.feeder import Feeder
from scenarios.three_phase.powerflow import ThreePhaseFlow

LATE = "late"
# Agents that find a step infeasible have decided too: on the setpoints that break the limits least.
_DECIDED = (Status.CONVERGED, Status.INFEASIBLE)


def follow(
    task: Task,
    interrupted: Callable[[], bool] = lambda: False,
    watchers: Sequence[TrackWatcher] = (),
    on_poll: Callable[[Session], None] = lambda _: None,
) -> TrackResult:
    """Run every step of the profile, or those that end before an interrupt."""
    problem = task.agents_problem
    with Session(problem, open_engine(problem), interrupted, on_poll) as session:
        session.wait_for_agents()
        loop = _Loop(task, session, interrupted)
        for index in range(len(task.profile)):
            if interrupted() or not (progress := loop.step(index)):
                break
            for watch in watchers:
                watch(progress)
    return loop.result()


class _Loop:
    def __init__(self, task: Task, session: Session, interrupted: Callable[[], bool]) -> None:
        self._task, self._session, self._interrupted = task, session, interrupted
        problem = task.problem
        self._algorithm = algorithm = problem.settings.algorithm
        # Agents that run `none` or `local` take the place of that controller.
        curves = [VOLT_VAR] + [VOLT_WATT] * problem.settings.curtail
        self._names = list(dict.fromkeys((NONE, LOCAL, *curves, algorithm, CENTRAL)))
        settings = replace(problem.settings, soft_limits=True)
        self._reference = reference = Reference(settings)
        # An algorithm that ignores the limits is checked without them, and compared with them.
        self._central = reference if reference.limits else Reference(settings, limits=True)
        self._plant_profile = None
        if task.plant:
            self._plant_profile = replace(task.profile, feeder=task.plant)
            self._central = Reference(replace(settings, model="distflow"), limits=True)
        noise_pu = task.plant_settings.noise_pu or 0.0
        self._meters = Meters(problem.faults.meters, noise_pu, settings.seed)
        self._corrected = CorrectedLimits()
        self._others = OtherControllers(self._central, len(problem.feeder))
        self._ledger, self._messages = Ledger(self._names, algorithm), 0
        self._applied_kvar: Sequence[float] = [0.0] * len(problem.feeder)
        self._curtailed_kw: Sequence[float] | None = None
        self._loss: Loss | None = None
        self._compare_s = 0.0
        # Those of `run` that the ledger has no figures for, each from the first step that gives it.
        self._rating_warnings, self._policy_warnings = [*missing_ratings(problem)], list[str]()

    def step(self, index: int) -> TrackProgress | None:
        """None if the step has no outcome, because of an interrupt or a failed start."""
        profile, session = self._task.profile, self._session
        model = profile.feeder_at(index)
        plant = self._plant_profile.feeder_at(index) if self._plant_profile else model
        time_s = profile.times_s[index] - profile.times_s[0]
        held = model.clipped(self._applied_kvar, self._curtailed_kw)
        told = self._meters.tell(model, plant, *held, time_s)

        session.idle_until(time_s)
        solve = session.solve(told, profile.durations_s[index])
        decided_s = time.monotonic()
        if self._interrupted() and solve.status not in _DECIDED:
            return None
        self._loss = self._loss or solve.loss
        if not session.started:
            return None
        step = self._judge(index, model, plant, flow_at(plant, *held), solve)
        step = replace(step, fallback_inverters=self._apply(plant, solve))
        self._gather_warnings(plant, solve)

        setpoints = {**self._others.setpoints(plant), self._algorithm: self._applied_kvar}
        more, curtailed_kw = self._others.curtailing(plant) if solve.curtailed_kw else ({}, {})
        setpoints, curtailed_kw[self._algorithm] = setpoints | more, solve.applied_curtailed_kw
        points, snapshots = observe(plant, {n: setpoints[n] for n in self._names}, curtailed_kw)
        readings = None
        if self._plant_profile:
            ignored, exact = ignored_meters(solve), self._task.problem.settings.model == "distflow"
            readings = readings_of(model, exact, told, ignored)
            own = snapshots[self._algorithm]
            step = replace(step, watch=watch_of(plant, own, readings, len(ignored)))
        self._ledger.add(step, plant, points, snapshots, readings)
        self._compare_s += time.monotonic() - decided_s
        return replace(self._progress(step, plant, solve, points, snapshots), readings=readings)

    def _apply(self, plant: Feeder, solve: Solve) -> int | None:
        """Set the inverters. With a fallback, returns how many follow it."""
        self._applied_kvar, self._curtailed_kw = solve.applied_kvar, solve.applied_curtailed_kw
        if not self._task.plant_settings.fallback:
            return None
        softens = self._task.problem.settings.algorithm_class.has_soft_limits
        with_setpoint = _DECIDED if softens else (Status.CONVERGED,)
        done = {i for i, final in solve.finals.items() if final.status in with_setpoint}
        done |= eased_ids(solve)
        # On three phases a bus has any number of inverters, and each is a control of its own.
        counts = [len(bus.inverter_data) if bus.phases else 1 for bus in plant.local_data]
        fixed = [bus_id in done for bus_id, count in enumerate(counts) for _ in range(count)]
        pairs = zip(plant.controls, fixed, strict=True)
        count = sum(each.rating_kva > 0.0 and not is_fixed for each, is_fixed in pairs)
        if count:
            settled_kvar = settle_volt_var(plant, solve.applied_kvar, fixed, self._curtailed_kw)
            self._applied_kvar = settled_kvar or solve.applied_kvar
        return count

    def _gather_warnings(self, plant: Feeder, solve: Solve) -> None:
        problem = self._task.problem
        if not self._policy_warnings:
            self._policy_warnings += clipped_setpoints(problem, solve)
        if plant.three_phase and problem.settings.hold_ratings and not self._rating_warnings:
            flow = flow_at(plant, self._applied_kvar, self._curtailed_kw)
            if isinstance(flow, ThreePhaseFlow):
                self._rating_warnings += binding_default_rating(flow)

    def result(self) -> TrackResult:
        session = self._session
        result = conclude(self._task, self._ledger, self._loss, self._interrupted())
        return replace(
            result,
            warnings=(
                *result.warnings,
                *self._rating_warnings,
                *self._policy_warnings,
                *session.idle_faults(),
                *self._meters.idle_faults(),
            ),
            cost=session.traffic.costs(),
            faults=session.traffic.faults(session.engine.restarts),
            links=session.traffic.faulty_links(session.feeder),
            seconds=TrackSeconds(session.startup_s, session.solve_s, self._compare_s),
        )

    def _judge(
        self, index: int, model: Feeder, plant: Feeder, held: AnyFlow | None, solve: Solve
    ) -> Step:
        """The agents are checked on the problem that they were given, and not on the plant."""
        profile, given = self._task.profile, self._corrected.applied_to(model, solve)
        optimises = self._task.problem.settings.algorithm_class.optimises
        assessed = self._reference.assess(given, solve) if optimises else None
        optimum = self._central.optimum(plant)
        as_given = assessed.optimum if assessed and self._plant_profile else optimum
        converged = solve.status == Status.CONVERGED
        failure = "; ".join(assessed.check.reasons) if assessed and converged else None
        if solve.status == Status.INFEASIBLE and as_given.feasible:
            failure = "the agents found it infeasible, and the central solve does not confirm that"
        earlier, self._messages = self._messages, self._session.traffic.costs().total.messages
        ignored, eased = ignored_meters(solve), bool(eased_ids(solve))
        return Step(
            time_s=profile.times_s[index],
            time=profile.labels[index],
            duration_s=profile.durations_s[index],
            load_kw=total(bus.p_load_kw for bus in plant.buses),
            pv_kw=total(bus.p_pv_kw for bus in plant.buses),
            feasible=optimum.feasible if optimum.accurate else None,
            status=_named(solve.status),
            late=solve.status not in _DECIDED,
            verified=bool(assessed and assessed.verified),
            rounds=solve.rounds,
            messages=self._messages - earlier,
            polished=solve.polished or bool(solve.handover and eased),
            decision_s=min(solve.elapsed_s, profile.durations_s[index]),
            clipped_kw=profile.clipped_kw(index),
            began_outside=bool(operating_point(plant, held).breach_pu),
            check_failure=failure or None,
            eased=eased,
            solvable=as_given.feasible if as_given.accurate else None,
            ignored_buses={
                cause: tuple(model.buses[i].name for i in ignored if ignored[i] == cause)
                for cause in set(ignored.values())
            },
        )

    def _progress(
        self,
        step: Step,
        feeder: Feeder,
        solve: Solve,
        points: dict[str, OperatingPoint],
        snapshots: dict[str, Snapshot],
    ) -> TrackProgress:
        finals = solve.finals
        return TrackProgress(
            step=len(self._ledger.steps) - 1,
            planned_steps=len(self._task.profile),
            time_s=step.time_s,
            time=step.time,
            load_kw=step.load_kw,
            pv_kw=step.pv_kw,
            algorithm=self._algorithm,
            status=step.status,
            late=step.late,
            verified=step.verified,
            rounds=step.rounds,
            messages=step.messages,
            late_steps=self._ledger.late_steps,
            controllers=points,
            snapshots=snapshots,
            headroom_kvar=tuple(bus.headroom_kvar for bus in feeder.local_data),
            agent_status=tuple(
                _named(finals[i].status if i in finals else Status.AGENT_LOST)
                for i in range(len(feeder))
            ),
            faults=self._session.traffic.faults(self._session.engine.restarts),
            links=self._session.traffic.faulty_links(feeder),
        )


def _named(status: str) -> str:
    """Agents do not know whether a person or the next step has interrupted them."""
    return LATE if status == Status.INTERRUPTED else str(status)
