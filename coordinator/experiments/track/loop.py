"""The steps. In each, the meters are read, the agents decide, and the plant answers."""

import time
from collections.abc import Callable, Sequence
from dataclasses import fields, replace

from coordinator.experiments.track.controllers import OtherControllers, state_of
from coordinator.experiments.track.ledger import Ledger
from coordinator.experiments.track.meters import Meters
from coordinator.experiments.track.model_error import (
    CorrectedLimits,
    eased_ids,
    ignored_meters,
    readings_of,
    watch_of,
)
from coordinator.experiments.track.regulated import left_to_regulators, regulated_ids
from coordinator.experiments.track.task import Task
from coordinator.experiments.track.verdict import conclude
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
from scenarios.errors import FaultyAlgorithmError, InputError, PlantLostError
from scenarios.feeder import Feeder
from scenarios.plant.base import Plant, Plants
from scenarios.plant.opening import open_plants
from scenarios.volt_var import settle_fallback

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
    with open_plants(task.conditions, interrupted) as plants:
        loop, failure = _Loop(task, plants, interrupted), None
        with Session(problem, open_engine(problem), interrupted, on_poll) as session:
            session.wait_for_agents()
            try:
                for index in range(len(task.profile)):
                    if interrupted() or not (news := loop.step(index, session)):
                        break
                    for watch in watchers:
                        watch(news)
            except (PlantLostError, InputError) as error:
                if isinstance(error, FaultyAlgorithmError) or (
                    isinstance(error, InputError) and not index
                ):
                    raise
                failure = str(error)
        return loop.result(session, failure)


class _Loop:
    def __init__(self, task: Task, plants: Plants, interrupted: Callable[[], bool]) -> None:
        self._task, self._plants, self._interrupted = task, plants, interrupted
        self._settings = settings = task.problem.settings
        soft = replace(settings, soft_limits=True)
        # An algorithm that ignores the limits is checked without them, and compared with them.
        self._reference = self._central = Reference(soft)
        if task.plant or not self._reference.limits:
            model = "distflow" if task.plant else settings.model
            self._central = Reference(replace(soft, model=model), limits=True)
        self._plant, self._curve = plants.open(), task.plant_settings.curve
        self._others = OtherControllers(settings, self._curve, self._central, plants, self._pose)
        moved = self._plant.position_bus_ids.items()
        acting = task.conditions.acting
        fed_ids = {i for key, i in moved if key.startswith("tap:") and "tap" in acting}
        self._regulated_ids = regulated_ids(task.problem.feeder, fed_ids)
        # The source's positions suit its own load, and not the first step's. So that step is
        # decided on a copy whose controls have settled there, with the inverters idle.
        self._settled = (
            plants.open() if any(key.partition(":")[0] in acting for key, _ in moved) else None
        )
        noise_pu = task.plant_settings.noise_pu or 0.0
        self._meters = Meters(task.problem.faults.meters, noise_pu, settings.seed)
        self._corrected = CorrectedLimits()
        *baselines, central = self._others.names
        self._ledger = Ledger([*baselines, settings.algorithm, central], task)
        self._lost: LostAgent | None = None
        self._warnings: dict[str, str] = {}
        self._messages, self._compare_s = 0, 0.0

    def step(self, index: int, session: Session) -> StepNews | None:
        """None if the step has no outcome, because of an interrupt or a failed start."""
        profile, plant = self._task.profile, self._plant
        plant.advance(profile.times_s[index])
        time_s = profile.times_s[index] - profile.times_s[0]
        if self._settled:
            self._settled.advance(profile.times_s[index])
            self._settled.apply(self._settled.setpoints)
        seen = self._settled or plant
        on_record = left_to_regulators(seen.on_record, seen.setpoints, self._regulated_ids)
        told = self._meters.tell(seen, on_record, time_s)
        session.idle_until(time_s)
        solve = session.solve(told, profile.durations_s[index])
        decided_s = time.monotonic()
        if self._interrupted() and solve.status not in _DECIDED:
            return None
        self._lost = self._lost or solve.lost
        if not session.started:
            return None

        before = state_of(seen)
        ignored, exact = ignored_meters(solve), self._settings.model == "distflow"
        readings = readings_of(seen, exact, told, ignored) if self._task.plant else None
        real = self._pose(plant) if self._task.plant else on_record
        check, optimum = self._check(on_record, real, solve)
        applied, fallback_inverters = self._with_fallback(solve)
        best = self._central.optimum(real)
        plant.apply(applied)
        own, others = state_of(plant), self._others.act(profile.times_s[index])
        self._settled = None
        outcome = Outcome(self._settings.algorithm, solve, optimum, check, own, others)
        step = replace(
            self._describe(index, outcome, before, best, session),
            fallback_inverters=fallback_inverters,
            watch=watch_of(own, readings, len(ignored)) if readings else None,
        )
        self._ledger.add(step, outcome, readings)
        self._warnings = option_warnings(outcome, self._settings) | self._warnings
        self._compare_s += time.monotonic() - decided_s
        return StepNews(self._progress(step, outcome, readings, session), step, outcome)

    def result(self, session: Session, failure: str | None) -> Track:
        task, ledger = self._task, self._ledger
        result = conclude(task, ledger, self._plants, self._lost, failure, self._interrupted())
        idle_faults = *session.idle_faults(), *self._meters.idle_faults()
        result = replace(
            result,
            warnings=(*result.warnings, *self._warnings.values(), *idle_faults),
            cost=session.traffic.costs(),
            faults=session.traffic.faults(session.engine.restarts),
            links=session.traffic.faulty_links(session.feeder),
            seconds=TrackSeconds(session.startup_s, session.solve_s, self._compare_s),
        )
        replay = self._plants.replay(ledger.applied()) if self._settings.out else None
        return Track(task.problem, result, ledger.worst, ledger.voltages_pu, replay)

    def _pose(self, plant: Plant) -> Feeder:
        """The problem of the present step on this plant, as it really is."""
        seen = self._settled or plant
        return left_to_regulators(seen.feeder, seen.setpoints, self._regulated_ids)

    def _check(self, on_record: Feeder, real: Feeder, solve: Solve) -> tuple[Check | None, Optimum]:
        """Check the agents on the problem that they were given, and not on the plant."""
        given, check = self._corrected.applied_to(on_record, solve), None
        if self._settings.algorithm_class.optimises:
            check = self._reference.check(given, solve)
        if check and self._task.plant:
            return check, self._reference.optimum(given)
        return check, self._central.optimum(real)

    def _with_fallback(self, solve: Solve) -> tuple[Setpoints, int | None]:
        """The setpoints to apply and, with `--fallback`, how many inverters follow the curve."""
        if not self._task.plant_settings.fallback:
            return solve.applied, None
        feeder, softens = self._plant.feeder, self._settings.algorithm_class.has_soft_limits
        with_setpoint = _DECIDED if softens else (Status.CONVERGED,)
        done = eased_ids(solve) | {i for i, x in solve.finals.items() if x.status in with_setpoint}
        count = sum(x.data.rating_kva > 0.0 and x.bus_id not in done for x in feeder.settable)
        fixed = [each.bus_id in done for each in feeder.settable]
        settled = settle_fallback(feeder, solve.applied, fixed, self._curve) if count else None
        return settled or solve.applied, count

    def _describe(
        self, index: int, outcome: Outcome, before: GridState, best: Optimum, session: Session
    ) -> Step:
        """`best` is the plant's optimum, at the positions that the step began with."""
        profile, solve, as_given = self._task.profile, outcome.solve, outcome.optimum
        buses = before.feeder.buses
        converged = solve.status == Status.CONVERGED
        failure = "; ".join(outcome.check.reasons) if outcome.check and converged else None
        if solve.status == Status.INFEASIBLE and as_given.feasible:
            failure = "the agents found it infeasible, and the central solve does not confirm that"
        earlier, self._messages = self._messages, session.traffic.costs().total.messages
        ignored, eased = ignored_meters(solve), bool(eased_ids(solve))
        return Step(
            time_s=profile.times_s[index],
            time=profile.labels[index],
            duration_s=profile.durations_s[index],
            load_kw=total(bus.p_load_kw for bus in buses),
            pv_kw=total(bus.p_pv_kw for bus in buses),
            feasible=best.feasible if best.accurate else None,
            status=_named(solve.status),
            late=solve.status not in _DECIDED,
            verified=outcome.verified,
            rounds=solve.rounds,
            messages=self._messages - earlier,
            polished=solve.polished or bool(solve.handover and eased),
            decision_s=min(solve.elapsed_s, profile.durations_s[index]),
            clipped_kw=self._plant.clipped_kw,
            began_outside=bool(before.point.breach_pu),
            check_failure=failure or None,
            eased=eased,
            solvable=as_given.feasible if as_given.accurate else None,
            ignored_buses={
                cause: tuple(buses[i].name for i in ignored if ignored[i] == cause)
                for cause in set(ignored.values())
            },
        )

    def _progress(
        self, step: Step, outcome: Outcome, readings: Readings | None, session: Session
    ) -> TrackProgress:
        finals, feeder = outcome.solve.finals, outcome.own.feeder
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
