"""From the ledger to a result: the verdict, and what to mind about it."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from statistics import median

from coordinator.experiments.track.finding import finding
from coordinator.experiments.track.ledger import HOUR_S, Ledger
from coordinator.experiments.track.plant_verdict import describe_plant, meter_warnings
from coordinator.experiments.track.task import Task
from coordinator.results import exit_codes
from coordinator.results.outcome import LostAgent
from coordinator.results.steps import Step, series_of, when
from coordinator.results.track import CENTRAL, ControllerResult, TrackResult, TrackStatus
from coordinator.verify.verdict import FIXED_POLICY, describe_match
from coordinator.verify.warnings import supply_warnings, with_rating_advice
from protocol.control import Status
from protocol.sums import total
from scenarios.errors import counted
from scenarios.plant.base import Plants

_CAUSES = {
    Status.ROUND_LIMIT.value: "used up --max-rounds",
    Status.DIVERGED.value: "broke down",
    Status.AGENT_LOST.value: "lacked an agent",
}


def conclude(
    task: Task,
    ledger: Ledger,
    plants: Plants,
    lost: LostAgent | None,
    failure: str | None,
    interrupted: bool,
) -> TrackResult:
    """`failure` is why the plant could not go on, if it could not."""
    steps, feeder, controllers = ledger.steps, task.problem.feeder, ledger.controllers()
    held = not (controllers[task.problem.settings.algorithm].outside_steps or feeder.unsupplied)
    exit_code, message = _verdict(task, steps, held, plants.judge)
    if polished := [step for step in steps if step.polished]:
        algorithm = task.problem.settings.algorithm
        message += (
            f" {algorithm} did not finish {when(polished, steps)}; there the sweep took over."
        )
    if on_curve := [step for step in steps if step.fallback_inverters]:
        message += f" Inverters fell back on Volt-VAr {when(on_curve, steps)}."
    if task.plant and steps:
        message += f" {describe_plant(task, steps, controllers)}"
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
            *_warnings(task, steps, controllers, bool(ledger.positions)),
            *meter_warnings(task, steps),
            *plants.warnings(),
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
        settings=task.replay_settings(),
        worst_step=ledger.worst_step,
        series=series_of(steps),
        polished_steps=len(polished),
        limits_held=held if steps else None,
        setpoints_kvar={bus: tuple(each) for bus, each in ledger.setpoints_kvar.items()},
        setpoints_kw={bus: tuple(each) for bus, each in ledger.setpoints_kw.items()},
        finding=finding(controllers, task.problem.settings.algorithm) if steps else "",
        positions={key: tuple(each) for key, each in ledger.positions.items()},
    )


def _verdict(task: Task, steps: Sequence[Step], held: bool, judge: str) -> tuple[int, str]:
    algorithm = task.problem.settings.algorithm_class
    if not steps:
        return exit_codes.FAILED, ""
    late = [step for step in steps if step.late]
    if not algorithm.optimises and not late:
        return exit_codes.OK, FIXED_POLICY
    # An algorithm that ignores the limits has nothing to excuse where they cannot be met.
    infeasible = [step for step in steps if step.solvable is False and algorithm.holds_limits]
    excused = {id(step) for step in infeasible}
    wrong = [step for step in steps if step.check_failure and id(step) not in excused]
    sentences, in_model = [], " in the agents' model" if task.plant else ""
    if late:
        sentences.append(f"The agents were late {when(late, steps)}{_causes(late)}.")
    if wrong:
        sentences.append(f"The check failed {when(wrong, steps)}: {wrong[0].check_failure}.")
    if infeasible:
        softened = algorithm.has_soft_limits and not all(s.late for s in infeasible)
        remedy = "; there the agents break them least" if softened else ""
        if eased := sum(step.eased for step in infeasible):
            remedy = f"; in {eased:,} of them the agents meet a part of their correction"
        sentences.append(
            f"No setpoints meet the limits{in_model} {when(infeasible, steps)}{remedy}."
        )
    if task.plant and not sentences:
        model = "corrected model" if task.plant_settings.feedback else "model"
        return exit_codes.OK, f"The agents kept up, and match the optimum of their {model}."
    if not sentences:
        return exit_codes.OK, describe_match(
            task.problem.settings, held, "The agents kept up. Their setpoints", judge
        )
    # Without soft limits there is nothing to converge to in an infeasible step.
    failed = wrong or any(algorithm.has_soft_limits or id(s) not in excused for s in late)
    return exit_codes.FAILED if failed else exit_codes.INFEASIBLE, " ".join(sentences)


def _causes(late: Sequence[Step]) -> str:
    counts = Counter(step.status for step in late)
    causes = [f"{counts[status]:,} {cause}" for status, cause in _CAUSES.items() if counts[status]]
    return f" ({', '.join(causes)})" if causes else ""


def _warnings(
    task: Task,
    steps: Sequence[Step],
    controllers: Mapping[str, ControllerResult],
    has_moving_controls: bool,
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
    if own.avoidable_steps and not settings.algorithm_class.holds_limits:
        yield f"{settings.algorithm} ignores voltage limits."
    elif own.avoidable_steps and has_moving_controls:
        yield (
            "The agents decide before the regulators and capacitors act, which can then leave a "
            "voltage outside its limits. They also leave a high voltage just behind a regulator "
            "to that regulator."
        )
    if (
        (count := controllers[CENTRAL].avoidable_steps)
        and settings.model == "lindistflow"
        and not task.plant
    ):
        yield (
            f"The optimum of the linear model leaves the exact voltage outside its limits in "
            f"{counted(count, 'step')}; --algorithm sweep --model distflow holds them on the "
            "exact power flow, and --feedback corrects the model."
        )


def _notes(task: Task, steps: Sequence[Step]) -> Iterator[str]:
    if task.problem.feeder.origin:
        yield "On three phases each optimum is a local one."
    if clipped := [step for step in steps if step.clipped_kw > 0.0]:
        energy_kwh = total(step.clipped_kw * step.duration_s for step in clipped) / HOUR_S
        yield (
            f"PV is clipped at the inverters' ratings {when(clipped, steps)}: {energy_kwh:.4g} "
            "kWh in all. A clipped inverter has no headroom."
        )
