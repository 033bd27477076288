"""How the plant fared, which is told apart from the check of the agents."""

from collections.abc import Iterator, Mapping, Sequence

from coordinator.experiments.track.task import Task
from coordinator.results.steps import Step, when
from coordinator.results.track import CENTRAL, ControllerResult
from protocol.local import ABSURD, FROZEN, MISSING_READING
from scenarios.errors import counted, some_of


def describe_plant(
    task: Task, steps: Sequence[Step], controllers: Mapping[str, ControllerResult]
) -> str:
    settings = task.problem.settings
    own, best = controllers[settings.algorithm], controllers[CENTRAL]
    if not own.outside_steps:
        text = "On the plant the limits held"
        if best.loss_kwh and not (best.collapsed_steps or settings.curtail):
            percent = 100.0 * (own.loss_kwh / best.loss_kwh - 1.0)
            text += f", at {max(percent, 0.0):.2f} % more loss than its optimum"
        return f"{text}."
    text = (
        f"On the plant the limits were broken in {own.outside_steps:,} of "
        f"{counted(len(steps), 'step')}"
    )
    if not own.collapsed_steps:
        text += f", by up to {own.worst_excess_pu:.4f} pu"
    if unavoidable := own.outside_steps - own.avoidable_steps:
        text += f"; in {unavoidable:,} of them no setpoints were found that hold them"
    algorithm = settings.algorithm_class
    could_help = algorithm.optimises and algorithm.holds_limits and own.avoidable_steps
    if could_help and not task.plant_settings.feedback:
        text += ". With --feedback the agents correct their model from their meters"
    return f"{text}."


def meter_warnings(task: Task, steps: Sequence[Step]) -> Iterator[str]:
    for cause in MISSING_READING, FROZEN, ABSURD:
        if some := [step for step in steps if cause in step.ignored_buses]:
            names = dict.fromkeys(name for step in some for name in step.ignored_buses[cause])
            yield (
                f"The measurement at bus {some_of(map(repr, names))} was {cause} "
                f"{when(some, steps)}, and was ignored."
            )
    own, feeder = task.plant_settings, task.problem.feeder
    if not own.feedback and (own.noise_pu or task.problem.faults.meters):
        yield (
            "Without --feedback no built-in algorithm reads a meter, so noise and [[meter]] "
            "faults change none of its setpoints."
        )
    if own.feedback and any(bus.v_weight_kw for bus in feeder.buses):
        yield "--feedback corrects the voltage limits; the weights act on the modelled voltages."
    if own.feedback and task.problem.settings.hold_ratings:
        yield "--feedback corrects the voltage limits; the ratings hold for the modelled currents."
