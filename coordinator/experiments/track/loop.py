"""The closed loop. At each step the grid measures, the agents decide, and the grid answers."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from coordinator.experiments.track.controllers import OtherControllers
from coordinator.experiments.track.ledger import Ledger, Step, observe
from coordinator.experiments.track.task import Task
from coordinator.experiments.track.verdict import conclude
from coordinator.results.grid import AnyFlow, flow_at, operating_point, real_power_kw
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
from protocol.control import Status
from scenarios.feeder import Feeder
from scenarios.powerflow import measure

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
        self._others = OtherControllers(self._central, len(problem.feeder))
        self._ledger, self._messages = Ledger(self._names, algorithm), 0
        self._applied_kvar: Sequence[float] = [0.0] * len(problem.feeder)
        self._applied_curtailed_kw: Sequence[float] | None = None
        self._loss: Loss | None = None
        self._compare_s = 0.0

    def step(self, index: int) -> TrackProgress | None:
        """None if the step has no outcome, because of an interrupt or a failed start."""
        profile, session = self._task.profile, self._session
        feeder = profile.feeder_at(index)
        held_kvar, held_kw = feeder.clipped(self._applied_kvar, self._applied_curtailed_kw)

        session.idle_until(profile.times_s[index] - profile.times_s[0])
        measurements = measure(feeder, held_kvar, real_power_kw(feeder, held_kw))
        solve = session.solve(measurements, profile.durations_s[index])
        decided_s = time.monotonic()
        if self._interrupted() and solve.status not in _DECIDED:
            return None
        self._applied_kvar, self._loss = solve.applied_kvar, self._loss or solve.loss
        self._applied_curtailed_kw = solve.applied_curtailed_kw or held_kw
        if not session.started:
            return None

        step = self._judge(index, feeder, flow_at(feeder, held_kvar, held_kw), solve)
        setpoints = {**self._others.setpoints(feeder), self._algorithm: solve.applied_kvar}
        more, curtailed_kw = self._others.curtailing(feeder) if solve.curtailed_kw else ({}, {})
        setpoints, curtailed_kw[self._algorithm] = setpoints | more, solve.applied_curtailed_kw
        points, snapshots = observe(feeder, {n: setpoints[n] for n in self._names}, curtailed_kw)
        self._ledger.add(step, feeder, points, snapshots)
        self._compare_s += time.monotonic() - decided_s
        return self._progress(step, feeder, solve, points, snapshots)

    def result(self) -> TrackResult:
        session = self._session
        result = conclude(self._task, self._ledger, self._loss, self._interrupted())
        return replace(
            result,
            warnings=(*result.warnings, *session.idle_faults()),
            cost=session.traffic.costs(),
            faults=session.traffic.faults(session.engine.restarts),
            links=session.traffic.faulty_links(session.feeder),
            seconds=TrackSeconds(session.startup_s, session.solve_s, self._compare_s),
        )

    def _judge(self, index: int, feeder: Feeder, held: AnyFlow | None, solve: Solve) -> Step:
        profile = self._task.profile
        optimises = self._task.problem.settings.algorithm_class.optimises
        assessed = self._reference.assess(feeder, solve) if optimises else None
        optimum = self._central.optimum(feeder)
        converged = solve.status == Status.CONVERGED
        failure = "; ".join(assessed.check.reasons) if assessed and converged else None
        if solve.status == Status.INFEASIBLE and optimum.feasible:
            failure = "the agents found it infeasible, and the central solve does not confirm that"
        earlier, self._messages = self._messages, self._session.traffic.costs().total.messages
        return Step(
            time_s=profile.times_s[index],
            time=profile.labels[index],
            duration_s=profile.durations_s[index],
            load_kw=sum(bus.p_load_kw for bus in feeder.buses),
            pv_kw=sum(bus.p_pv_kw for bus in feeder.buses),
            feasible=optimum.feasible if optimum.accurate else None,
            status=_named(solve.status),
            late=solve.status not in _DECIDED,
            verified=bool(assessed and assessed.verified),
            rounds=solve.rounds,
            messages=self._messages - earlier,
            polished=solve.polished,
            decision_s=min(solve.elapsed_s, profile.durations_s[index]),
            clipped_kw=profile.clipped_kw(index),
            began_outside=bool(operating_point(feeder, held).breach_pu),
            check_failure=failure or None,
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
