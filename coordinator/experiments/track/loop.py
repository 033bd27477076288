"""The steps. In each, the meters are read, the agents decide, and the plant answers."""

import time
from collections.abc import Callable, Sequence
from dataclasses import fields, replace

from coordinator.experiments.track.controllers import OtherControllers, state_after
from coordinator.experiments.track.ledger import Ledger
from coordinator.experiments.track.meters import Meters
from coordinator.experiments.track.model_error import (
    CorrectedLimits,
    eased_ids,
    ignored_meters,
    readings_of,
    watch_of,
)
from coordinator.experiments.track.task import Task
from coordinator.experiments.track.verdict import conclude
from coordinator.experiments.track.volt_var import settle_volt_var
from coordinator.results.checks import Check, Optimum
from coordinator.results.grid import GridState
from coordinator.results.outcome import LostAgent, Outcome, Solve, StepNews, Track
from coordinator.results.steps import Step
from coordinator.results.track import Readings, TrackProgress, TrackSeconds
from coordinator.runtime.session import Session, open_engine
from coordinator.verify.reference import Reference
from coordinator.verify.warnings import option_warnings
from protocol.control import Status
from protocol.setpoints import Setpoints
from protocol.sums import total
from scenarios.plant.profiled import profiled_plants

LATE = "late"
# Agents that find a step infeasible have decided too: on the setpoints that break the limits least.
_DECIDED = (Status.CONVERGED, Status.INFEASIBLE)


def follow(
    task: Task,
    interrupted: Callable[[], bool] = lambda: False,
    watchers: Sequence[Callable[[StepNews], None]] = (),
    on_poll: Callable[[Session], None] = lambda _: None,
) -> Track:
    """Run every step of the profile, or those that end before an interrupt."""
    problem = task.agents_problem
    with Session(problem, open_engine(problem), interrupted, on_poll) as session:
        session.wait_for_agents()
        loop = _Loop(task, session, interrupted)
        for index in range(len(task.profile)):
            if interrupted() or not (news := loop.step(index)):
                break
            for watch in watchers:
                watch(news)
    return loop.result()


class _Loop:
    def __init__(self, task: Task, session: Session, interrupted: Callable[[], bool]) -> None:
        self._task, self._session, self._interrupted = task, session, interrupted
        self._settings = settings = task.problem.settings
        soft = replace(settings, soft_limits=True)
        # An algorithm that ignores the limits is checked without them, and compared with them.
        self._reference = self._central = Reference(soft)
        if task.plant or not self._reference.limits:
            model = "distflow" if task.plant else settings.model
            self._central = Reference(replace(soft, model=model), limits=True)
        open_plant = profiled_plants(task.profile, task.plant)
        self._plant = open_plant()
        self._others = OtherControllers(settings, self._central, open_plant)
        noise_pu = task.plant_settings.noise_pu or 0.0
        self._meters = Meters(task.problem.faults.meters, noise_pu, settings.seed)
        self._corrected = CorrectedLimits()
        *baselines, central = self._others.names
        self._ledger = Ledger([*baselines, settings.algorithm, central], settings.algorithm)
        self._lost: LostAgent | None = None
        self._warnings: dict[str, str] = {}
        self._messages, self._compare_s = 0, 0.0

    def step(self, index: int) -> StepNews | None:
        """None if the step has no outcome, because of an interrupt or a failed start."""
        profile, session, plant = self._task.profile, self._session, self._plant
        plant.advance(profile.times_s[index])
        time_s = profile.times_s[index] - profile.times_s[0]
        told = self._meters.tell(plant, time_s)
        session.idle_until(time_s)
        solve = session.solve(told, profile.durations_s[index])
        decided_s = time.monotonic()
        if self._interrupted() and solve.status not in _DECIDED:
            return None
        self._lost = self._lost or solve.lost
        if not session.started:
            return None

        before = GridState(plant.feeder, plant.setpoints, plant.flow())
        ignored, exact = ignored_meters(solve), self._settings.model == "distflow"
        readings = readings_of(plant, exact, told, ignored) if self._task.plant else None
        check, optimum = self._check(solve)
        applied, fallback_inverters = self._with_fallback(solve)
        own, others = state_after(plant, applied), self._others.act(profile.times_s[index])
        outcome = Outcome(self._settings.algorithm, solve, optimum, check, own, others)
        step = replace(
            self._describe(index, outcome, before),
            fallback_inverters=fallback_inverters,
            watch=watch_of(own, readings, len(ignored)) if readings else None,
        )
        self._ledger.add(step, outcome, readings)
        self._warnings = option_warnings(outcome, self._settings) | self._warnings
        self._compare_s += time.monotonic() - decided_s
        return StepNews(self._progress(step, outcome, readings), step, outcome)

    def result(self) -> Track:
        session = self._session
        result = conclude(self._task, self._ledger, self._lost, self._interrupted())
        idle_faults = *session.idle_faults(), *self._meters.idle_faults()
        result = replace(
            result,
            warnings=(*result.warnings, *self._warnings.values(), *idle_faults),
            cost=session.traffic.costs(),
            faults=session.traffic.faults(session.engine.restarts),
            links=session.traffic.faulty_links(session.feeder),
            seconds=TrackSeconds(session.startup_s, session.solve_s, self._compare_s),
        )
        return Track(self._task.problem, result, self._ledger.worst)

    def _check(self, solve: Solve) -> tuple[Check | None, Optimum]:
        """Check the agents on the problem that they were given, and not on the plant."""
        given, check = self._corrected.applied_to(self._plant.on_record, solve), None
        if self._settings.algorithm_class.optimises:
            check = self._reference.check(given, solve)
        if check and self._task.plant:
            return check, self._reference.optimum(given)
        return check, self._central.optimum(self._plant.feeder)

    def _with_fallback(self, solve: Solve) -> tuple[Setpoints, int | None]:
        """The setpoints to apply and, with `--fallback`, how many inverters follow the curve."""
        if not self._task.plant_settings.fallback:
            return solve.applied, None
        feeder, softens = self._plant.feeder, self._settings.algorithm_class.has_soft_limits
        with_setpoint = _DECIDED if softens else (Status.CONVERGED,)
        done = eased_ids(solve) | {i for i, x in solve.finals.items() if x.status in with_setpoint}
        count = sum(x.data.rating_kva > 0.0 and x.bus_id not in done for x in feeder.settable)
        fixed = [each.bus_id in done for each in feeder.settable]
        settled = settle_volt_var(feeder, solve.applied, fixed) if count else None
        return settled or solve.applied, count

    def _describe(self, index: int, outcome: Outcome, before: GridState) -> Step:
        profile, solve, as_given = self._task.profile, outcome.solve, outcome.optimum
        buses, optimum = before.feeder.buses, self._central.optimum(before.feeder)
        converged = solve.status == Status.CONVERGED
        failure = "; ".join(outcome.check.reasons) if outcome.check and converged else None
        if solve.status == Status.INFEASIBLE and as_given.feasible:
            failure = "the agents found it infeasible, and the central solve does not confirm that"
        earlier, self._messages = self._messages, self._session.traffic.costs().total.messages
        ignored, eased = ignored_meters(solve), bool(eased_ids(solve))
        return Step(
            time_s=profile.times_s[index],
            time=profile.labels[index],
            duration_s=profile.durations_s[index],
            load_kw=total(bus.p_load_kw for bus in buses),
            pv_kw=total(bus.p_pv_kw for bus in buses),
            feasible=optimum.feasible if optimum.accurate else None,
            status=_named(solve.status),
            late=solve.status not in _DECIDED,
            verified=outcome.verified,
            rounds=solve.rounds,
            messages=self._messages - earlier,
            polished=solve.polished or bool(solve.handover and eased),
            decision_s=min(solve.elapsed_s, profile.durations_s[index]),
            clipped_kw=profile.clipped_kw(index),
            began_outside=bool(before.point.breach_pu),
            check_failure=failure or None,
            eased=eased,
            solvable=as_given.feasible if as_given.accurate else None,
            ignored_buses={
                cause: tuple(buses[i].name for i in ignored if ignored[i] == cause)
                for cause in set(ignored.values())
            },
        )

    def _progress(self, step: Step, outcome: Outcome, readings: Readings | None) -> TrackProgress:
        finals, feeder, session = outcome.solve.finals, outcome.own.feeder, self._session
        shared = {x.name for x in fields(Step)} & {x.name for x in fields(TrackProgress)}
        return TrackProgress(
            **{name: getattr(step, name) for name in shared},
            step=len(self._ledger.steps) - 1,
            planned_steps=len(self._task.profile),
            algorithm=outcome.algorithm,
            late_steps=self._ledger.late_steps,
            controllers=self._ledger.latest_points(),
            snapshots=self._ledger.snapshots(outcome),
            headroom_kvar=tuple(bus.headroom_kvar for bus in feeder.local_data),
            agent_status=tuple(
                _named(finals[i].status if i in finals else Status.AGENT_LOST)
                for i in range(len(feeder))
            ),
            faults=session.traffic.faults(session.engine.restarts),
            links=session.traffic.faulty_links(feeder),
            readings=readings,
        )


def _named(status: str) -> str:
    """A step's status. Agents do not know whether a person or the next step interrupted them."""
    return LATE if status == Status.INTERRUPTED else str(status)
