"""The verdict on an algorithm's steps, and what to mind about it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from coordinator.experiments.track.conclusion import Verdict
from coordinator.experiments.track.ledger import Ledger
from coordinator.experiments.track.plant_verdict import describe_plant, meter_warnings
from coordinator.experiments.track.task import Task
from coordinator.results import exit_codes
from coordinator.results.outcome import LostAgent
from coordinator.results.steps import Step, when
from coordinator.results.track import CENTRAL, ControllerResult
from coordinator.verify.verdict import FIXED_POLICY, describe_match
from protocol.control import Status
from scenarios.errors import counted

_CAUSES = {
    Status.ROUND_LIMIT.value: "used up --max-rounds",
    Status.DIVERGED.value: "broke down",
    Status.AGENT_LOST.value: "lacked an agent",
}


def stepwise_verdict(task: Task, ledger: Ledger, judge: str, lost: LostAgent | None) -> Verdict:
    """`judge` is whose figures the plant's are."""
    steps, feeder, controllers = ledger.steps, task.problem.feeder, ledger.controllers()
    held = not (controllers[task.problem.settings.algorithm].outside_steps or feeder.unsupplied)
    exit_code, message = _verdict(task, steps, held, judge)
    if polished := [step for step in steps if step.polished]:
        algorithm = task.problem.settings.algorithm
        message += (
            f" {algorithm} did not finish {when(polished, steps)}; there the sweep took over."
        )
    if on_curve := [step for step in steps if step.fallback_inverters]:
        message += f" Inverters fell back on Volt-VAr {when(on_curve, steps)}."
    if task.plant and steps:
        message += f" {describe_plant(task, steps, controllers)}"
    acting = task.conditions.acting_on(is_commanded=True)
    warnings = _warnings(
        task, controllers, any(x.split(":")[0] in acting for x in ledger.positions)
    )
    return Verdict(exit_code, message, (*warnings, *meter_warnings(task, steps)), lost)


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
    task: Task, controllers: Mapping[str, ControllerResult], has_moving_controls: bool
) -> Iterator[str]:
    settings = task.problem.settings
    own = controllers[settings.algorithm]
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
