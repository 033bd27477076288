"""An algorithm's steps. In each, meters are read, the agents decide, and the plant answers."""

import time
from collections.abc import Callable
from dataclasses import replace

from coordinator.experiments.track.conclusion import Ending, conclude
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
from coordinator.experiments.track.switching import SwitchPrices
from coordinator.experiments.track.task import Task
from coordinator.experiments.track.verdict import stepwise_verdict
from coordinator.results.checks import Check, Optimum
from coordinator.results.grid import GridState
from coordinator.results.outcome import LostAgent, Outcome, Solve, StepNews, Track
from coordinator.results.steps import Step
from coordinator.runtime.session import Session
from coordinator.verify.reference import Reference
from coordinator.verify.warnings import option_warnings
from protocol.control import Status
from protocol.setpoints import Setpoints
from protocol.sums import total
from scenarios.feeder import Feeder
from scenarios.plant.base import Plants
from scenarios.steppers import moved
from scenarios.volt_var import settle_fallback

LATE = "late"
# Agents that find a step infeasible have decided too: on the setpoints that break the limits least.
_DECIDED = (Status.CONVERGED, Status.INFEASIBLE)


class StepLoop:
    def __init__(self, task: Task, plants: Plants, interrupted: Callable[[], bool]) -> None:
        self._task, self._plants, self._interrupted = task, plants, interrupted
        self._settings = settings = task.problem.settings
        soft = replace(settings, soft_limits=True)
        # An algorithm that ignores the limits is checked without them, and compared with them.
        self._reference = self._central = Reference(soft)
        if task.plant or not self._reference.limits:
            model = "distflow" if task.plant else settings.model
            self._central = Reference(replace(soft, model=model), limits=True)
        self._plant, self._curve = plants.open(is_commanded=True), task.plant_settings.curve
        self._prices = SwitchPrices(task.plant_settings.switch_price_kwh)
        self._others = OtherControllers(task, self._central, plants)
        noise_pu = task.plant_settings.noise_pu or 0.0
        self._meters = Meters(task.problem, noise_pu)
        self._corrected = CorrectedLimits(task.problem.feeder.mesh.agent_ids)
        self._ledger = Ledger(self._others.names_with(settings.algorithm), task)
        self._lost: LostAgent | None = None
        self._warnings: dict[str, str] = {}
        self._messages, self._compare_s = 0, 0.0

    def step(self, index: int, session: Session) -> StepNews | None:
        """None if the step has no outcome, because of an interrupt or a failed start."""
        profile, plant = self._task.profile, self._plant
        plant.advance(profile.times_s[index])
        time_s = profile.times_s[index] - profile.times_s[0]
        problems = self._others.problems
        problems.advance(profile.times_s[index])
        seen, on_record = problems.seen(plant), problems.on_record(plant)
        priced = self._prices.priced(on_record, profile.durations_s[index])
        told = self._meters.tell(seen, priced, time_s)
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
        on_record = moved(on_record, solve.positions)
        real = moved(problems.real(plant), solve.positions) if self._task.plant else on_record
        check, optimum = self._check(on_record, real, solve)
        applied, fallback_inverters = self._with_fallback(solve)
        best = self._central.optimum(real)
        plant.apply(applied, solve.positions)
        own, others = state_of(plant), self._others.act(profile.times_s[index], solve.positions)
        outcome = Outcome(self._settings.algorithm, own, others, solve, optimum, check)
        if not outcome.verified:
            session.note_disputes()
        step = replace(
            self._describe(index, outcome, before, best, session),
            fallback_inverters=fallback_inverters,
            watch=watch_of(own, readings, len(ignored)) if readings else None,
        )
        self._ledger.add(step, outcome, readings)
        self._warnings = option_warnings(outcome, self._task.problem) | self._warnings
        self._compare_s += time.monotonic() - decided_s
        finals, bus_ids = solve.finals, session.feeder.mesh.agent_ids
        statuses = [_named(finals[i].status if i in finals else Status.AGENT_LOST) for i in bus_ids]
        progress = replace(self._ledger.progress(outcome, statuses, session), readings=readings)
        return StepNews(progress, step, outcome)

    def result(self, session: Session, failure: str | None) -> Track:
        task, ledger = self._task, self._ledger
        verdict = stepwise_verdict(task, ledger, self._plants.judge, self._lost)
        warnings = *self._warnings.values(), *self._meters.idle_faults()
        verdict = verdict._replace(warnings=(*verdict.warnings, *warnings))
        ending = Ending(self._interrupted(), failure, self._compare_s)
        result = conclude(task, ledger, self._plants, session, verdict, ending)
        replay = self._plants.replay(ledger.applied()) if self._settings.out else None
        return Track(task.problem, result, ledger.worst, ledger.voltages_pu, replay)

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
        feeder, softens = (
            moved(self._plant.feeder, solve.positions),
            self._settings.algorithm_class.has_soft_limits,
        )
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


def _named(status: str) -> str:
    """A step's status. Agents do not know whether a person or the next step interrupted them."""
    return LATE if status == Status.INTERRUPTED else str(status)
