"""From the ledger to a result, whether an algorithm or a controller has filled it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from coordinator.experiments.track.finding import finding
from coordinator.experiments.track.ledger import HOUR_S, Ledger
from coordinator.experiments.track.task import Task
from coordinator.results import exit_codes
from coordinator.results.outcome import LostAgent
from coordinator.results.steps import Step, series_of, when
from coordinator.results.track import (
    CENTRAL,
    ControllerResult,
    TrackResult,
    TrackSeconds,
    TrackStatus,
)
from coordinator.runtime.session import Session
from coordinator.verify.warnings import supply_warnings, with_rating_advice
from protocol.sums import total
from scenarios.errors import counted
from scenarios.plant.base import Plants


class Verdict(NamedTuple):
    """How the agents did in the steps that were run."""

    exit_code: int
    message: str
    warnings: tuple[str, ...] = ()
    lost: LostAgent | None = None  # one whose loss fails the track


class Ending(NamedTuple):
    interrupted: bool
    failure: str | None  # why the plant could not go on
    compare_s: float


def conclude(
    task: Task, ledger: Ledger, plants: Plants, session: Session, verdict: Verdict, ending: Ending
) -> TrackResult:
    steps, feeder, controllers = ledger.steps, task.problem.feeder, ledger.controllers()
    (exit_code, message, warnings, lost), (interrupted, failure, compare_s) = verdict, ending
    held = not (controllers[task.problem.settings.algorithm].outside_steps or feeder.unsupplied)
    notes = [note for note in feeder.notes if not note.startswith(plants.outdated_notes)]
    notes += task.plant.notes if task.plant else ()
    status: TrackStatus = "completed"
    if lost:
        status, exit_code = "agent_lost", exit_codes.FAILED
        message = f"{lost} {message}"
    if failure and not interrupted:
        status, exit_code = "plant_lost", exit_codes.FAILED
        done = f"{len(steps):,} of {counted(len(task.profile), 'step')}"
        message = f"The plant failed after {done}: {failure}. {message}"
    if interrupted and len(steps) < len(task.profile):
        status, exit_code = "interrupted", exit_codes.INTERRUPTED
        message = f"Stopped after {len(steps):,} of {len(task.profile):,} steps. {message}"
    return TrackResult(
        status=status,
        verified=status == "completed" and all(step.verified for step in steps),
        exit_code=exit_code,
        message=message.strip(),
        warnings=(
            *supply_warnings(feeder),
            *_warnings(task, steps, controllers),
            *warnings,
            *plants.warnings(),
            *session.network_warnings(),
            *_idle_trips(task, steps),
        ),
        notes=(*notes, *plants.notes, *task.profile.notes, *_notes(task, steps)),
        algorithm=task.problem.settings.algorithm,
        profile=task.profile.name,
        steps=len(steps),
        planned_steps=len(task.profile),
        late_steps=ledger.late_steps,
        verified_steps=sum(step.verified for step in steps),
        infeasible_steps=sum(step.feasible is False for step in steps),
        median_warm_rounds=float(median(s.rounds for s in steps[1:])) if steps[1:] else None,
        messages=sum(step.messages for step in steps),
        outside_while_deciding_s=math.fsum(
            step.decision_s for step in steps if step.began_outside and not step.late
        ),
        lost_bus=lost.bus if lost else None,
        controllers=controllers,
        settings=task.replay_settings() | session.instruments.replay_settings,
        worst_step=ledger.worst_step,
        series=series_of(steps),
        polished_steps=sum(step.polished for step in steps),
        limits_held=held if steps else None,
        setpoints_kvar={bus: tuple(each) for bus, each in ledger.setpoints_kvar.items()},
        setpoints_kw={bus: tuple(each) for bus, each in ledger.setpoints_kw.items()},
        finding=finding(controllers, task.problem.settings.algorithm) if steps else "",
        cost=session.traffic.costs(),
        faults=session.traffic.faults(session.engine.restarts),
        links=session.traffic.faulty_links(session.feeder),
        seconds=TrackSeconds(session.startup_s, session.solve_s, compare_s),
        positions={key: tuple(each) for key, each in ledger.positions.items()},
        live_changes=session.instruments.live_changes,
        disputed_lines=tuple(session.disputes.values()),
    )


def _idle_trips(task: Task, steps: Sequence[Step]) -> Iterator[str]:
    is_online = task.problem.settings.is_online
    for planned, trip in zip(task.problem.faults.trips, task.conditions.trips, strict=True):
        if is_online and steps and trip.start_s < steps[-1].time_s + steps[-1].duration_s:
            continue
        if not any(trip.start_s <= step.time_s < trip.end_s for step in steps):
            yield f"{planned.label} never fired: no step began in its window."


def _warnings(
    task: Task, steps: Sequence[Step], controllers: Mapping[str, ControllerResult]
) -> Iterator[str]:
    settings = task.problem.settings
    unsolved = [step for step in steps if step.feasible is None]
    for name, totals in controllers.items():
        if count := totals.collapsed_steps - (len(unsolved) if name == CENTRAL else 0):
            yield (
                f"The voltage collapses under {name} in {counted(count, 'step')}; such a step "
                "counts as outside the limits, and is missing from the energy lost."
            )
    if unsolved:
        yield (
            f"The central solve reached no accurate answer {when(unsolved, steps)}; such a step "
            "counts as a collapse in its figures."
        )
    own = controllers[settings.algorithm]
    if own.overloaded_steps:
        yield with_rating_advice(
            f"Lines are overloaded in {counted(own.overloaded_steps, 'step')}, most of all "
            f"the one to bus {own.most_loaded_bus!r}, at "
            f"{own.max_loading_percent:.5g} % of its rating.",
            settings,
        )


def _notes(task: Task, steps: Sequence[Step]) -> Iterator[str]:
    if kinds := sorted({each.kind for _, each in task.problem.feeder.steppers}):
        how = (
            "their own controls" if kind in task.conditions.acting else "no control"
            for kind in kinds
        )
        listed = " and ".join(
            f"the {kind}s are under {x}" for kind, x in zip(kinds, how, strict=True)
        )
        yield f"For the baselines, {listed}. The central optimum takes the agents' positions."
    if task.problem.feeder.origin:
        yield "On three phases each optimum is a local one."
    if clipped := [step for step in steps if step.clipped_kw > 0.0]:
        energy_kwh = total(step.clipped_kw * step.duration_s for step in clipped) / HOUR_S
        yield (
            f"PV is clipped at the inverters' ratings {when(clipped, steps)}: {energy_kwh:.4g} "
            "kWh in all. A clipped inverter has no headroom."
        )
